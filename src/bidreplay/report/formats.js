// Text and numbers for the page's scripts. Names only ever become text nodes.
"use strict";

function add(parent, tag, text = "") {
  const child = parent.appendChild(document.createElement(tag));
  child.textContent = text;
  return child;
}

const format = options => new Intl.NumberFormat("en", options).format;
const plain = format({ maximumSignificantDigits: 3 }), whole = format({ maximumFractionDigits: 0 });
const signedPercent = format({ style: "percent", minimumFractionDigits: 1, signDisplay: "exceptZero" });
const amount = x => Number.isFinite(x) ? (Math.abs(x) >= 100 ? whole : plain)(x + 0) : "–"; // -0 + 0 is 0
const signed = x => (x > 0 ? "+" : "") + amount(x);
const percent = x => Number.isFinite(x) ? signedPercent(x) : "–";
const counted = (count, noun) => `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;
const afterNoun = (noun, name) => name.toLowerCase().startsWith(noun.toLowerCase()) ? name : `${noun} ${name}`;

const DAY = 24 * 60;
const twoDigits = x => String(Math.floor(x)).padStart(2, "0");
const clock = minutes => `${twoDigits(minutes % DAY / 60)}:${twoDigits(minutes % 60)}`;
const dayAndClock = minutes => `day ${Math.floor(minutes / DAY) + 1}\n${clock(minutes)}`;

const axisStyle = text => ({
  stroke: "#59636e", grid: { stroke: "#e6e9ec", width: 1 }, labelSize: 16, labelFont: "12px sans-serif",
  values: (_, ticks) => ticks.map(tick => text(tick)),
});
