// Tests the timeline of a search, and what ordered keys wait for. tests/it/console.rs sets it up.
import assert from "node:assert/strict";
import { browser, button, idle, page, problems, search, url, waitForRows } from "./page.mjs";

const MARKUP = "<img src=x>,&id=#";
const found = page.locator("#found-list > li");
const key = (text) => page.locator("#key-list li", { hasText: text });

try {
  await page.goto(url);
  await idle();
  await search(MARKUP);
  await found.waitFor();
  const steps = await found.locator("li").allInnerTexts();
  assert.match(steps[0], /^1\. http_503\n/);
  assert.match(steps[1], /^2\. Done\n.*\n1 duplicate dropped since\.$/);
  assert.equal(await found.locator("h3").innerText(), MARKUP);
  assert.equal(await page.locator("img").count(), 0);

  // An indexed value finds every message that has it, and the address keeps the search.
  await search("A-17");
  await found.nth(3).waitFor();
  await page.reload();
  await found.nth(3).waitFor();
  const states = await found.locator("li:last-child strong").allInnerTexts();
  assert.deepEqual(states.sort(), ["2. Done", "Held", "Parked", "Retrying"]);
  await page.setViewportSize({ width: 360, height: 740 });
  assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= 360));
  await page.setViewportSize({ width: 1200, height: 800 });

  await search("parked");
  await page.getByText("That message is parked.").waitFor();
  await waitForRows(1);
  assert.match(await found.innerText(), /Parked\n.*\npermanent: /);
  await page.getByRole("searchbox").fill("");
  await page.locator("#found").waitFor({ state: "hidden" });

  await button("Keys").click();
  await key("Its first message, parked, is parked.").waitFor();
  await key(/It waits for the retry of retrying, in /).waitFor();
  await key(/It waits for number 1, or goes on without it in /).waitFor();
  assert.deepEqual(problems, []);
} finally {
  await browser.close();
}
