// Tests the console during an outage. tests/it/console.rs sets it up and runs this script.
/* global clockOffset:writable, currentStatus, isListOutdated, isPolling */
import assert from "node:assert/strict";
import {
  browser, button, confirm, detail, page, problems, row, search, url, waitForRows,
} from "./page.mjs";

const sentence = (pattern) => page.locator("#state-text", { hasText: pattern }).waitFor();
const requests = [];
page.on("request", (request) => requests.push(new URL(request.url()).pathname.split("/").at(-1)));

try {
  // The countdowns must not depend on this machine's clock.
  await page.clock.install({ time: Date.now() + 86_400_000 });
  await page.goto(url);
  await sentence(
    /^The breaker has been open for \d+ s: http_503\. 2 messages are held\. 3 messages are retrying\. Next probe in (5\d|60) min \d+ s\.$/,
  );
  await waitForRows(5);

  // A learned rate is shown beside any state.
  await page.route("**/functions", async (route) => {
    const json = await (await route.fetch()).json();
    Object.assign(json.functions[0], { state: "throttled", learnedRate: 14.2 });
    await route.fulfill({ json });
  });
  await sentence(/^The API has throttled every call for .* The learned rate is 14\.2 calls a second\. Next probe in /);
  await page.unrouteAll({ behavior: "wait" });
  await sentence("The breaker has been open");

  assert.match(await row("wrong payment").innerText(), /retry in (5\d|60) min \d+ s\s+1 attempt/);
  assert.match(await row("held one").innerText(), /Has not failed[^]*held until release\s+0 attempts/);
  assert.doesNotMatch(await page.locator("main").innerText(), /no_failure/);
  assert.equal(await page.locator("img, b").count(), 0);

  const countdown = row("wrong payment").locator(".countdown");
  await countdown.filter({ hasNotText: await countdown.innerText() }).waitFor();

  // The counts refresh without a scan, and leave the selection and the focus alone.
  const checkbox = page.getByLabel("Select wrong", { exact: true });
  await checkbox.check();
  requests.length = 0;
  const { origin, pathname, search: key } = new URL(url);
  const data = { ids: ["held-2"] };
  await page.request.post(`${origin}${pathname}/ProcessQueue/waiting/park${key}`, { data });
  await sentence("1 message is held.");
  assert.deepEqual([...new Set(requests)], ["functions"]);
  assert.ok(await checkbox.evaluate((it) => it.checked && it === document.activeElement));
  await button("The list is out of date. Update it").click();
  await waitForRows(4);
  assert.ok(await checkbox.isChecked());

  // A hidden page makes no requests.
  const setHidden = (value) =>
    page.evaluate((hidden) => {
      Object.defineProperty(document, "hidden", { value: hidden, configurable: true });
      document.dispatchEvent(new Event("visibilitychange"));
    }, value);
  await setHidden(true);
  await page.waitForFunction(() => !isPolling);
  requests.length = 0;
  await page.clock.runFor(60_000);
  assert.deepEqual(requests, []);
  await Promise.all([page.waitForResponse("**/functions"), setHidden(false)]);

  await row("wrong payment").getByRole("button").click();
  assert.match(await page.locator("#attempts").innerText(), /1\. http_503[^]*the bank is down/);
  assert.match(await page.locator("#detail-summary").innerText(), /retrying.*retry in \d+ min/);
  for (const choice of ["Keep waiting", "Cancel and park"]) {
    await button("Cancel message…", detail).click();
    await confirm.getByText("Cancel 1 message?").waitFor();
    await button(choice, confirm).click();
  }
  await page.getByText("Cancelled and parked 1 message.").waitFor();
  await waitForRows(3);

  // An id is found from either view, even if a payload in this view contains it.
  await search("wrong");
  await page.getByText("That message is parked.").waitFor();
  await row("wrong payment").waitFor();
  await search("<b>id</b>");
  await page.getByText("That message is waiting.").waitFor();
  await row("<img src=x>").waitFor();
  await button("Show all").click();
  await waitForRows(3);

  await button("Pause…").click();
  await page.locator("#pause-for").selectOption("4h");
  await button("Pause").click();
  await sentence(/^The function has been paused for \d+ s\..* It resumes in [34] hours\.$/);
  await button("Change the pause…").click();
  await page.locator("#pause-for").selectOption("1d");
  await button("Pause").click();
  await sentence(/It resumes in 2[34] hours\.$/);

  await page.setViewportSize({ width: 360, height: 740 });
  assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= 360));

  await button("Retry now all retrying of kind http_503").click();
  await confirm.getByText("so it holds a retried message for now").waitFor();
  await button("Cancel", confirm).click();

  await button("Resume").click();
  await sentence(/^The function is running\. 2 messages are retrying\.$/);
  await button("Refresh").click();
  await waitForRows(2);
  // The list is out of date when a retry becomes due, although the counts are the same.
  await page.waitForFunction(() => document.body.ariaBusy === "false");
  const isOutdatedIn = (hours) =>
    page.evaluate((millis) => {
      const offset = clockOffset;
      clockOffset += millis;
      const isOutdated = isListOutdated(currentStatus());
      clockOffset = offset;
      return isOutdated;
    }, hours * 3_600_000);
  assert.deepEqual([await isOutdatedIn(0), await isOutdatedIn(2)], [false, true]);

  await button("Retry now all retrying of kind http_503").click();
  await confirm.getByText("Retry 2 messages?").waitFor();
  await button("Retry now", confirm).click();
  await page.getByText("Retried 2 messages.").waitFor();
  await page.getByText("Nothing is waiting.").waitFor();
  assert.deepEqual(problems, []);

  await page.route("**/functions", (route) => route.abort());
  await page.getByText("The state and counts are out of date.").waitFor();
} finally {
  await browser.close();
}
