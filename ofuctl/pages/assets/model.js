// The estimated A and B: the latest values as matrices, and chosen entries over time.
"use strict";

const MAX_ENTRIES_PLOTTED = 6;

/** One entry. Its axis holds the usual band, but not the brief wild values of a fresh estimate. */
class EntryChart extends Chart {
  span(values) {
    const [low, high] = quantiles(values, 0.01, 0.99);
    const [lowest, highest] = extent(values);
    const reach = 0.5 * (high - low) || Infinity;
    const {y1, y2} = this.layers[0].source.data;
    const band = [...quantiles(y1, 0.3), ...quantiles(y2, 0.7)];
    return extent([Math.max(lowest, low - reach), Math.min(highest, high + reach)], band);
  }
}

/** Bokeh cannot leave a hole in a band, so across each gap this gives it no height. */
function closedAt(gaps, band) {
  const {x, y1, y2} = brokenAt(gaps, band);
  const rows = x.flatMap((at, i) =>
    Number.isNaN(at) ? [i - 1, i + 1].map((k) => [x[k], y1[k], y1[k]]) : [[at, y1[i], y2[i]]],
  );
  return Object.fromEntries(["x", "y1", "y2"].map((name, k) => [name, rows.map((row) => row[k])]));
}

class ModelPanel {
  constructor(parent, view, time, changeKeys) {
    this.view = view;
    this.time = time;
    const {n, m} = view.settings;
    const keys = [
      ["estimate", COLOURS.blue],
      [`± ${view.deviations} standard deviations`, COLOURS.blue, "band"],
    ];
    if (view.latest.truth) keys.push(["truth", COLOURS.orange, "dashed"]);
    const section = card(parent, "Estimated model, x′ ≈ A x + B u + c", [...keys, ...changeKeys]);
    const count = n * (n + m);
    this.grid = grid(section, count <= 2 || count === 4 ? 2 : 3);
    this.cells = new Map();
    this.charts = new Map();
    const truthNote = view.latest.truth ? ", over the truth in orange" : "";
    section.append(
      element("div", "matrices scroll", this.#matrix("A", "x", 0, n), this.#matrix("B", "u", n, m)),
      element(
        "p",
        "hint",
        `The latest estimate ± one standard deviation${truthNote}. Choose an entry to plot it.`,
      ),
    );
    for (const entry of this.#mostMoved(count)) this.#addChart(entry);
    this.update(view);
  }

  update(view) {
    this.view = view;
    const {estimate, std, truth} = view.latest;
    const digits = view.settings.n + view.settings.m > 10 ? 2 : 3;
    const largest = Math.max(...estimate.map(Math.abs)) || 1;
    for (const [entry, cell] of this.cells) {
      const value = estimate[entry];
      const spread = element("small", "", `± ${formatNumber(std[entry], digits - 1)}`);
      cell.replaceChildren(formatNumber(value, digits), spread);
      if (truth) cell.append(element("small", "truth", formatNumber(truth[entry], digits)));
      const strength = 2 + (26 * Math.abs(value)) / largest;
      const hue = value < 0 ? COLOURS.red : COLOURS.blue;
      cell.style.background = `color-mix(in srgb, ${hue} ${strength}%, white)`;
    }
  }

  /** All entries of a small model. Of a large one, those that moved most beside their spread. */
  #mostMoved(count) {
    const score = (entry) => {
      const {estimate, std} = this.view.model[entry];
      const settled = estimate.low.subarray(Math.floor(estimate.low.length / 10));
      const [low, high] = quantiles(settled, 0.1, 0.9);
      return (high - low) / quantiles(std.high, 0.5)[0] || 0;
    };
    const scores = range(count).map(score);
    const ranked = range(count).sort((a, b) => scores[b] - scores[a]);
    return ranked.slice(0, MAX_ENTRIES_PLOTTED).sort((a, b) => a - b);
  }

  #name(entry) {
    const {n, m} = this.view.settings;
    const [row, column] = [Math.floor(entry / (n + m)), entry % (n + m)];
    return column < n ? `A[${row + 1},${column + 1}]` : `B[${row + 1},${column - n + 1}]`;
  }

  #matrix(symbol, signal, firstColumn, columns) {
    const {n, m} = this.view.settings;
    const heads = range(columns).map((j) => element("th", "", `${signal}${j + 1}`));
    const table = element(
      "table",
      "matrix",
      element("tr", "", element("th", "symbol", symbol), ...heads),
    );
    for (const i of range(n)) {
      const row = table.appendChild(element("tr", "", element("th", "", `x${i + 1}′`)));
      for (const j of range(columns)) {
        const entry = i * (n + m) + firstColumn + j;
        const cell = element("button");
        cell.title = this.#name(entry);
        cell.setAttribute("aria-pressed", "false");
        cell.addEventListener("click", () => this.#toggle(entry));
        this.cells.set(entry, cell);
        row.append(element("td", "", cell));
      }
    }
    return table;
  }

  #toggle(entry) {
    if (!this.charts.has(entry)) {
      this.#addChart(entry).show(this.view);
      return;
    }
    this.charts.get(entry).remove();
    this.charts.delete(entry);
    this.cells.get(entry).setAttribute("aria-pressed", "false");
  }

  #addChart(entry) {
    const band = (view) => {
      const {estimate, std} = view.model[entry];
      const edge = (side, sign) =>
        Array.from(side, (y, i) => y + sign * view.deviations * std.high[i]);
      const x = Array.from(view.modelTime.low, (start, i) => (start + view.modelTime.high[i]) / 2);
      return closedAt(view.gapMiddles, {x, y1: edge(estimate.low, -1), y2: edge(estimate.high, 1)});
    };
    const chart = new EntryChart(this.grid, {
      yLabel: this.#name(entry),
      height: 180,
      time: this.time,
    })
      .add("VArea", band, {fill_color: COLOURS.blue, fill_alpha: 0.18})
      .changes()
      .line((view) => zigzag(view.modelTime, view.model[entry].estimate), COLOURS.blue)
      .line((view) => zigzag(view.truthTime, view.model[entry].truth), COLOURS.orange, {
        dash: "dashed",
        width: 1.6,
      });
    this.charts.set(entry, chart);
    this.cells.get(entry).setAttribute("aria-pressed", "true");
    return chart;
  }
}
