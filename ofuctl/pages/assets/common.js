// Small helpers for both pages. Text reaches the page only as text nodes, never as markup.
"use strict";

const COLOURS = Object.fromEntries(
  ["ink", "muted", "line", "blue", "orange", "teal", "violet", "red", "amber", "green"].map(
    (name) => [
      name,
      getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim(),
    ],
  ),
);

function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children);
  return node;
}

function range(count) {
  return Array.from({length: count}, (_, index) => index);
}

function formatNumber(value, digits = 3) {
  if (!Number.isFinite(value)) return "–";
  const size = Math.abs(value);
  const rounded = Number(value.toPrecision(digits));
  const plain = size === 0 || (size >= 1e-3 && size < 1e6);
  return (plain ? String(rounded) : rounded.toExponential())
    .replace("e+", "e")
    .replaceAll("-", "−");
}

function formatMicroseconds(value) {
  if (!Number.isFinite(value)) return "–";
  const [size, unit] = value >= 999500 ? [1e6, "s"] : value >= 999.5 ? [1e3, "ms"] : [1, "µs"];
  return `${formatNumber(value / size)} ${unit}`;
}

/** 14:05:09, from seconds since 1970. */
function clockTime(seconds) {
  return new Date(1000 * seconds).toTimeString().slice(0, 8);
}

/** The columns of one series of pages/columns.py, each as {low, high}. */
function unpack(series, columns = 1) {
  const Numbers = series.dtype === "<f4" ? Float32Array : Float64Array;
  const [low, high] = [series.low, series.high].map((text) => {
    const characters = atob(text);
    const bytes = new Uint8Array(characters.length);
    for (let i = 0; i < bytes.length; i++) bytes[i] = characters.charCodeAt(i);
    return new Numbers(bytes.buffer);
  });
  const length = low.length / columns;
  return range(columns).map((column) => ({
    low: low.subarray(column * length, (column + 1) * length),
    high: high.subarray(column * length, (column + 1) * length),
  }));
}

/** A line through each bucket's lowest and highest value, so that every spike is drawn. */
function zigzag(time, values) {
  const x = [];
  const y = [];
  for (let i = 0; i < time.low.length; i++) {
    const [low, high] = [values.low[i], values.high[i]];
    if (time.low[i] === time.high[i]) {
      x.push(time.low[i]);
      y.push(low);
    } else {
      // Entering at the nearer end keeps a steady rise or fall smooth.
      const falling = Math.abs(y.at(-1) - high) < Math.abs(y.at(-1) - low);
      x.push(time.low[i], time.high[i]);
      y.push(...(falling ? [high, low] : [low, high]));
    }
  }
  return {x, y};
}

/** The columns of a line or a band, with a hole wherever a step in x spans one of the gaps. */
function brokenAt(gaps, columns) {
  if (!gaps.length) return columns;
  const {x} = columns;
  const rows = [];
  let next = 0;
  x.forEach((_, i) => {
    while (next < gaps.length && gaps[next] <= x[i - 1]) next++;
    if (i > 0 && gaps[next] < x[i]) rows.push(-1);
    rows.push(i);
  });
  return Object.fromEntries(
    Object.entries(columns).map(([name, values]) => [name, rows.map((i) => values[i] ?? NaN)]),
  );
}

/** The lowest and highest finite value in any of the arrays; [Infinity, -Infinity] if none. */
function extent(...arrays) {
  let [low, high] = [Infinity, -Infinity];
  for (const values of arrays) {
    for (const value of values) {
      if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
    }
  }
  return [low, high];
}

/** The finite values at the given shares of their sorted order. */
function quantiles(values, ...shares) {
  const sorted = Float64Array.from(values).filter(Number.isFinite).sort();
  return shares.map((share) => sorted[Math.round(share * (sorted.length - 1))]);
}

/** A titled card with a key, which is a list of [text, colour, style]. */
function card(parent, title, keys = []) {
  const heading = element("div", "heading", element("h2", "", title));
  for (const [text, colour, style] of keys) {
    const key = element("span", `key ${style ?? ""}`, text);
    key.style.setProperty("--colour", colour);
    heading.append(key);
  }
  return parent.appendChild(element("section", "", heading));
}

function grid(parent, columns) {
  const node = parent.appendChild(element("div", "plots"));
  node.style.setProperty("--columns", columns);
  return node;
}
