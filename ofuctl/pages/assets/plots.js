// The plots of one loop, from the data of pages/traces.py or watch/trend.py. The report draws them
// once; the panel calls update again and again.
"use strict";

// More uprights than this would hide the lines. The modes plot still marks every change.
const MAX_CHANGES_MARKED = 40;
const MODE_COLOURS = {
  normal: "green",
  manual: "blue",
  hold: "amber",
  fallback: "amber",
  safe: "red",
  tripped: "red",
};
const PARTS = ["states", "inputs", "loads", "model", "modes", "costs", "latency"];
const TIMINGS = [
  ["compute_us", "computing", "teal"],
  ["latency_us", "in the controller", "blue"],
  ["round_trip_us", "round trip at the rig", "violet"],
];

/** The data, unpacked. Positions are ticks, which a dt turns into seconds, or else clock time. */
function viewOf(data) {
  const {n, m, p, dt} = data.settings;
  const scale = data.clock ? 1 : (dt ?? 1);
  const axis = (series) => {
    const {low, high} = unpack(series)[0];
    return {low: low.map((at) => at * scale), high: high.map((at) => at * scale)};
  };
  const {signals, model} = data;
  const view = {
    ...data,
    time: axis(signals.position),
    tickLength: data.clock ? Math.max(dt ?? 0, data.clock.width) : scale,
    gapMiddles: data.gaps.map(([start, end]) => ((start + end) / 2) * scale),
  };
  const [mode, alarm] = [data.modes.length, data.alarms.length];
  const widths = {x: n, x_ref: n, u: m, applied: m, d: p, mode, alarm};
  for (const [name, series] of Object.entries(signals))
    view[name] = name in widths ? unpack(series, widths[name]) : unpack(series)[0];
  if (model) {
    const [estimate, std, truth] = [model.estimate, model.std, model.truth].map((series) =>
      unpack(series, n * (n + m)),
    );
    view.modelTime = axis(model.position);
    view.truthTime = axis(model.truth_position);
    view.model = estimate.map((_, i) => ({estimate: estimate[i], std: std[i], truth: truth[i]}));
  }
  const changes = Array.from(view.time.low.filter((_, i) => view.change.high[i] > 0));
  view.changes = changes.length <= MAX_CHANGES_MARKED ? changes : [];
  return view;
}

/** One bar in `lane` for each run of buckets in which `flags` is set. */
function bars(lane, flags, starts, ends) {
  const [left, right] = [[], []];
  flags.forEach((flag, i) => {
    if (!(flag > 0)) return;
    if (flags[i - 1] > 0 && starts(i) - right.at(-1) < 1e-6 * (ends(i) - starts(i))) right.pop();
    else left.push(starts(i));
    right.push(ends(i));
  });
  return {left, right, bottom: left.map(() => lane + 0.2), top: left.map(() => lane + 0.8)};
}

/** Side by side only where one column would grow too long, since a shared axis reads best. */
function columnsFor(count) {
  return count <= 3 ? 1 : count <= 8 ? 2 : 3;
}

function anyFinite(series) {
  return series.some(({high}) => high.some(Number.isFinite));
}

/** A signal's name and unit. A plain x1 or u1 is spelled out. */
function signalLabel(settings, symbol, index) {
  const [name, unit] = ["names", "units"].map((kind) => settings[`${symbol}_${kind}`][index]);
  const unnamed = `${symbol === "x" ? "state" : "input"} ${index + 1}`;
  return (name === `${symbol}${index + 1}` ? unnamed : name) + (unit ? ` (${unit})` : "");
}

class Plots {
  constructor(parent, data, {live, parts = PARTS}) {
    this.parent = parent;
    this.view = viewOf(data);
    this.live = live;
    this.time = data.clock
      ? new ClockAxis()
      : new TimeAxis(data.settings.dt ? "time (s)" : "tick", !live);
    this.showWholeRun();
    this.charts = [];
    const marked = live || this.view.changes.length;
    this.changeKeys = marked ? [["change detected", COLOURS.violet, "dotted"]] : [];
    const builders = {
      states: () => this.#states(),
      inputs: () => this.#inputs(),
      loads: () => this.#loads(),
      model: () => (this.model = new ModelPanel(parent, this.view, this.time, this.changeKeys)),
      modes: () => this.#modes(),
      costs: () => this.#costs(),
      latency: () => this.#latency(),
    };
    for (const part of parts) builders[part]();
  }

  get allCharts() {
    return [...this.charts, ...(this.model?.charts.values() ?? [])];
  }

  /** From the top down, letting the browser paint in between. */
  async draw() {
    const above = (a, b) =>
      a.node.compareDocumentPosition(b.node) & Node.DOCUMENT_POSITION_FOLLOWING ? -1 : 1;
    for (const chart of this.allCharts.sort(above)) {
      await chart.show(this.view);
      await new Promise((resolve) => setTimeout(resolve));
    }
  }

  update(data) {
    this.view = viewOf(data);
    this.showWholeRun();
    this.model?.update(this.view);
    for (const chart of this.allCharts) chart.update(this.view);
  }

  remove() {
    for (const chart of this.allCharts) chart.remove();
    this.parent.replaceChildren();
  }

  showWholeRun() {
    const {time, clock, tickLength} = this.view;
    this.time.show(clock ?? {start: time.low[0], end: time.high.at(-1) + tickLength});
  }

  #chart(parent, options) {
    const chart = new Chart(parent, {height: 150, time: this.time, ...options});
    this.charts.push(chart);
    return chart;
  }

  #states() {
    const {settings} = this.view;
    const {n, x_min, x_max, x_soft_min, x_soft_max, x_free, x_period, x_scale} = settings;
    const keys = [["reading", COLOURS.blue]];
    if (!x_free?.every(Boolean)) keys.push(["set-point", COLOURS.orange, "dashed"]);
    if (x_soft_min || x_soft_max) keys.push(["soft limit", COLOURS.amber, "dotted"]);
    if (x_min || x_max) keys.push(["trip limit", COLOURS.red, "dashed"]);
    const section = card(this.parent, "States", [...keys, ...this.changeKeys]);
    const plots = grid(section, columnsFor(n));
    for (const i of range(n)) {
      const turn = x_period?.[i] ? `, unwrapped: a turn is ${formatNumber(x_period[i], 4)}` : "";
      const caption = signalLabel(settings, "x", i) + turn;
      const soft = {dash: "dotted", width: 2, reach: x_scale[i]};
      const chart = this.#chart(plots, {caption, height: n === 1 ? 230 : 150})
        .levels([x_min?.[i], x_max?.[i]], COLOURS.red, {})
        .levels([x_soft_min?.[i], x_soft_max?.[i]], COLOURS.amber, soft)
        .changes()
        .line((view) => zigzag(view.time, view.x[i]), COLOURS.blue);
      if (!x_free?.[i])
        chart.line((view) => zigzag(view.time, view.x_ref[i]), COLOURS.orange, {dash: "dashed"});
    }
    if (this.live) return;
    const width = this.view.ticks_per_point;
    const thinned = ` Each stroke spans the lowest and highest value of ${width.toLocaleString("en")} ticks.`;
    section.append(
      element("p", "hint", `Drag across any plot to zoom them all.${width > 1 ? thinned : ""}`),
    );
  }

  #inputs() {
    const {m, dt, u_min, u_max} = this.view.settings;
    const keys = [["u", COLOURS.teal]];
    if (anyFinite(this.view.applied ?? [])) keys.push(["applied instead", COLOURS.muted, "dotted"]);
    if (u_min || u_max) keys.push(["limit", COLOURS.red, "dashed"]);
    const plots = grid(card(this.parent, "Inputs", keys), columnsFor(m));
    for (const j of range(m)) {
      // A tick reports what was applied during the one before.
      const applied = (view) => {
        const {x, y} = zigzag(view.time, view.applied[j]);
        return {x: x.map((time) => time - (dt ?? 1)), y};
      };
      const dots = {size: 3, fill_color: COLOURS.muted, line_color: null};
      const caption = signalLabel(this.view.settings, "u", j);
      const chart = this.#chart(plots, {caption, height: m === 1 ? 170 : 150})
        .levels([u_min?.[j], u_max?.[j]], COLOURS.red, {fit: true})
        .line((view) => zigzag(view.time, view.u[j]), COLOURS.teal);
      if (this.view.applied) chart.add("Scatter", applied, dots, {fit: true});
    }
  }

  #loads() {
    const {p} = this.view.settings;
    if (!p) return;
    const plots = grid(card(this.parent, "Measured loads"), columnsFor(p));
    for (const k of range(p)) {
      this.#chart(plots, {caption: `load ${k + 1}`}).line(
        (view) => zigzag(view.time, view.d[k]),
        COLOURS.violet,
      );
    }
  }

  #modes() {
    const during = (flags) => (view, lane) =>
      bars(
        lane,
        flags(view).high,
        (i) => view.time.low[i],
        (i) => view.time.high[i] + view.tickLength,
      );
    // Skipped ticks lie before the tick that follows them, perhaps between two buckets.
    const skipped = ({time, skipped, tickLength}, lane) => {
      const starts = (i) => Math.min(time.low[i], (time.high[i - 1] ?? Infinity) + tickLength);
      return bars(lane, skipped.high, starts, (i) => time.high[i]);
    };
    const lanes = [
      ...this.view.modes.map((mode, k) => [
        mode,
        MODE_COLOURS[mode],
        during((view) => view.mode[k]),
      ]),
      ...this.view.raised.map((name) => [
        name,
        "orange",
        during((view) => view.alarm[view.alarms.indexOf(name)]),
      ]),
      ["unanswered", "muted", skipped],
      ["change", "violet", during((view) => view.change)],
      ...[
        ["episode", "episode"],
        ["operator", "action"],
      ]
        .filter(([, name]) => this.view[name] && (this.live || this.view[name].high.includes(1)))
        .map(([label, name]) => [label, "ink", during((view) => view[name])]),
    ].reverse();
    const section = card(this.parent, "Modes, alarms and events");
    const chart = this.#chart(section, {
      name: "mode or event",
      height: 50 + 18 * lanes.length,
      lanes: lanes.map(([name]) => name),
    });
    lanes.forEach(([, colour, columns], lane) => {
      chart.add("Quad", (view) => columns(view, lane), {
        fill_color: COLOURS[colour],
        line_color: COLOURS[colour],
        line_width: 1.5,
      });
    });
  }

  #costs() {
    const plots = grid(card(this.parent, "Cost, and one-step prediction error"), 2);
    for (const [name, yLabel] of [
      ["cost", "cost per tick"],
      ["prediction_error", "error / x_scale"],
    ]) {
      this.#chart(plots, {yLabel, height: 200, logY: true}).line(
        (view) => zigzag(view.time, view[name]),
        COLOURS.blue,
        {width: 1},
      );
    }
  }

  #latency() {
    const {dt, budget} = this.view.settings;
    const known = TIMINGS.filter(([name]) => this.view.histograms[name].some(Boolean));
    const marks = [
      ["compute budget", budget, "amber", "dotted"],
      ["deadline", dt, "red", "dashed"],
    ].filter(([, s]) => s);
    const keys = [
      ...known.map(([, label, colour]) => [label, COLOURS[colour], "band"]),
      ...marks.map(([label, seconds, colour, dash]) => [
        `${label}, ${formatMicroseconds(seconds * 1e6)}`,
        COLOURS[colour],
        dash,
      ]),
    ];
    const xRange = new Bokeh.Range1d({start: 1, end: 1000});
    const options = {
      time: null,
      xLabel: "time per tick",
      xRange,
      logX: true,
      yLabel: "ticks",
      logY: true,
      height: 220,
    };
    const chart = this.#chart(card(this.parent, "Latency", keys), options);
    const decades = range(11).map((power) => 10 ** (power - 1));
    const times = decades.flatMap((value) => [value, 3 * value]);
    chart.nameTicks(
      chart.xAxis,
      times.map((value) => [value, formatMicroseconds(value)]),
    );
    chart.nameTicks(
      chart.yAxis,
      decades.slice(1).map((value) => [value, value.toLocaleString("en")]),
    );
    for (const [name, , colour] of known) {
      const columns = ({histograms, bin_edges_us: edges}) => {
        const bins = range(edges.length - 1).filter((bin) => histograms[name][bin]);
        const [left, right] = [0, 1].map((side) => bins.map((bin) => edges[bin + side]));
        return {
          left,
          right,
          bottom: bins.map(() => 0.5),
          top: bins.map((bin) => histograms[name][bin]),
        };
      };
      chart.add("Quad", columns, {
        fill_color: COLOURS[colour],
        fill_alpha: 0.35,
        line_color: COLOURS[colour],
        line_alpha: 0.5,
      });
    }
    for (const [, seconds, colour, dash] of marks) {
      chart.add("VSpan", () => ({x: [seconds * 1e6]}), {
        line_color: COLOURS[colour],
        line_dash: DASHES[dash],
        line_width: 2,
      });
    }
    chart.fit = () => {
      const columns = (...names) =>
        chart.layers.flatMap(({source}) => names.map((name) => source.data[name] ?? []));
      const [low, high] = extent(...columns("left", "right", "x"));
      if (!(low <= high)) return;
      xRange.setv({
        start: 10 ** Math.floor(Math.log10(low)) / 1.1,
        end: Math.max(high * 2, low * 12),
      });
      chart.yRange.setv({start: 0.5, end: 2 * Math.max(1, extent(...columns("top"))[1])});
    };
  }
}
