// Tests how Service Bus properties are shown. tests/it/console.rs parks the messages.
import assert from "node:assert/strict";
import { browser, button, page, problems, row, url, waitForRows } from "./page.mjs";

const properties = page.locator("#properties");

try {
  await page.goto(url);
  await waitForRows(3);
  assert.match(await page.locator("#groups").innerText(), /TTLExpiredException\s+dead_letter: Service Bus/);

  // HTML stays text, and a 64-bit number keeps its digits.
  await row("small").getByRole("button").click();
  assert.deepEqual(await properties.locator("dt, dd").allInnerTexts(), [
    ...["sys.MessageId", "order-17"],
    ...["<b>name</b>", "<img src=x>"],
    ...["DeadLetterReason", "TTLExpiredException"],
    ...["big", "9007199254740993"],
  ]);
  assert.equal(await page.locator("img, b").count(), 0);
  await button("Close").click();

  // Large properties are loaded from their blob, and do not widen the page.
  await page.setViewportSize({ width: 360, height: 740 });
  await row("large").getByRole("button").click();
  await properties.getByText("x".repeat(10_000)).waitFor();
  assert.ok(await properties.evaluate((list) => list.scrollWidth <= list.clientWidth));
  await button("Close").click();

  await row("from a queue").getByRole("button").click();
  await page.locator("#payload", { hasText: "from a queue" }).waitFor();
  assert.equal(await page.getByRole("heading", { name: "Properties" }).count(), 0);
  assert.deepEqual(problems, []);
} finally {
  await browser.close();
}
