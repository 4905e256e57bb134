// Draws the bar chart of messages over time.
"use strict";

const BARS = 30;
const MINUTE = 60_000;

/** @param {Minute[]} timeline Oldest first. */
function drawChart(timeline) {
  const times = timeline.map(({ at }) => Date.parse(at));
  const end = (times.at(-1) ?? 0) + MINUTE;
  const minutesPerBar = Math.ceil((end - (times[0] ?? 0)) / MINUTE / BARS);
  const start = end - BARS * minutesPerBar * MINUTE;
  const counts = Array.from({ length: BARS }, () => 0);
  timeline.forEach(({ at, count }) => {
    const bar = Math.floor((Date.parse(at) - start) / (minutesPerBar * MINUTE));
    counts[bar] = (counts[bar] ?? 0) + count;
  });

  const maxCount = Math.max(...counts);
  const bars = counts.map((count, index) => {
    const from = formatTime(start + index * minutesPerBar * MINUTE);
    const bar = createElement("div", { title: `${counted(count)} from ${from}` });
    bar.style.height = count ? `${Math.max(3, (100 * count) / maxCount)}%` : "0";
    return bar;
  });
  const peak = `Peak: ${counted(maxCount)} in ${counted(minutesPerBar, "minute")}`;
  const ariaLabel = `${peak}, between ${formatTime(start)} and ${formatTime(end)}`;
  byId("chart").replaceChildren(
    span("muted", peak),
    createElement("div", { className: "bars", role: "img", ariaLabel }, ...bars),
    createElement(
      "div",
      { className: "axis muted" },
      span("", formatTime(start)),
      span("", formatTime(end)),
    ),
  );
}
