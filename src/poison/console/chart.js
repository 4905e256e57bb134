// Failures over time, as bars.
"use strict";

const BARS = 30;
const MINUTE = 60_000;

/** @param {Minute[]} timeline Oldest first. */
function drawChart(timeline) {
  const times = timeline.map(({ at }) => Date.parse(at));
  const end = (times.at(-1) ?? 0) + MINUTE;
  const minutes = Math.ceil((end - (times[0] ?? 0)) / MINUTE / BARS);
  const start = end - BARS * minutes * MINUTE;
  const counts = Array.from({ length: BARS }, () => 0);
  timeline.forEach(({ at, count }) => {
    const bar = Math.floor((Date.parse(at) - start) / (minutes * MINUTE));
    counts[bar] = (counts[bar] ?? 0) + count;
  });

  const most = Math.max(...counts);
  const bars = counts.map((count, index) => {
    const bar = make("div", { title: `${counted(count)} from ${local(start + index * minutes * MINUTE)}` });
    bar.style.height = count ? `${Math.max(3, (100 * count) / most)}%` : "0";
    return bar;
  });
  const peak = `Peak: ${counted(most)} in ${counted(minutes, "minute")}`;
  byId("chart").replaceChildren(
    span("muted", peak),
    make("div", { className: "bars", role: "img", ariaLabel: `${peak}, between ${local(start)} and ${local(end)}` }, ...bars),
    make("div", { className: "axis muted" }, span("", local(start)), span("", local(end))),
  );
}
