// Tests the console's view of keys. tests/it/console.rs sets it up and runs this script.
import assert from "node:assert/strict";
import { browser, button, confirm, idle, page, problems, row, url, waitForRows } from "./page.mjs";

const MARKUP = "<img src=x>&a=#'\"";
const key = (text) => page.locator("#key-list li", { hasText: text });

try {
  await page.goto(url);
  await button("Keys").click();
  await key(MARKUP).waitFor();
  const rows = await page.locator("#key-list li").allInnerTexts();
  assert.match(rows[0], /^3\s+<img src=x>.*\s+The breaker has been open for \d+ s: http_503\. Next probe in /);
  assert.match(rows[1], /^1\s+null \(no key\)\s+Paused for \d+ s\./);
  assert.equal(rows.length, 2);
  assert.equal(await page.locator("img").count(), 0);
  await page.setViewportSize({ width: 360, height: 740 });
  assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= 360));
  await page.setViewportSize({ width: 1200, height: 800 });

  // A healthy key is not listed, and is paused by its name.
  await page.getByLabel("Any other key").fill("contoso");
  await button("Pause key…").click();
  await page.getByText("Pause the key “contoso”?").waitFor();
  await page.locator("#pause-for").selectOption("4h");
  await button("Pause").click();
  await key(/contoso.*It resumes in [34] hours/).waitFor();
  assert.match(await page.locator("#state-text").innerText(), /^The function is running\./);

  // A refresh leaves the focus alone.
  await button("Resume contoso").focus();
  await page.waitForResponse("**/keys");
  assert.ok(await button("Resume contoso").evaluate((it) => it === document.activeElement));
  await page.keyboard.press("Enter");
  await key("contoso").waitFor({ state: "detached" });

  // The address keeps the key, and a group's action applies to that key alone.
  await key("null").getByRole("button").first().click();
  await waitForRows(1);
  await page.reload();
  await row("null (no key)").waitFor();
  await waitForRows(1);
  await button("Cancel all held without a failure").click();
  await confirm.getByText("Cancel 1 message?").waitFor();
  await button("Cancel and park", confirm).click();
  await page.getByText("Nothing is waiting.").waitFor();
  await button("Show every key").click();
  await waitForRows(4);

  await button("Keys").click();
  await key(MARKUP).getByRole("button").first().click();
  await waitForRows(4);
  assert.equal(await page.locator("#key-filter-name").innerText(), MARKUP);
  await button("Keys").click();
  await idle();
  await page.reload();
  await button(`Resume ${MARKUP}`).click();
  await key(MARKUP).waitFor({ state: "detached" });
  assert.deepEqual(problems, []);
} finally {
  await browser.close();
}
