// One plot: a Bokeh figure in the pages' style, whose layers are functions of the current data.
"use strict";

// Bokeh's axes overflow beyond this, and a diverging plant goes beyond it.
const DRAWABLE = 1e150;
const WIDE_PIXELS = 700;
const DASHES = {solid: [], dashed: [6, 4], dotted: [2, 4]};

// Otherwise each figure announces itself in the console.
Bokeh.logger.set_level("warn");

/** Keeps the x axes of many charts alike. Bokeh cannot share a range between separate figures. */
class TimeAxis {
  constructor(label, zoomable) {
    Object.assign(this, {label, zoomable, charts: new Set(), onZoom: () => {}});
  }

  show({start, end}) {
    this.interval = {start, end};
    for (const chart of this.charts) chart.figure.x_range.setv(this.interval);
  }

  text(time) {
    return `${this.label}: ${formatNumber(time, 7)}`;
  }

  link(chart) {
    chart.xAxis.setv({axis_label: this.label});
    chart.xAxis.formatter.use_scientific = false;
    const range = chart.figure.x_range;
    this.charts.add(chart);
    range.change.connect(() => {
      if (range.start !== this.interval.start || range.end !== this.interval.end) {
        this.show(range);
        this.onZoom();
      }
      // Deferred, because the zoom tool goes on to put the old y range back.
      if (this.zoomable) queueMicrotask(() => chart.fit());
    });
  }
}

const CLOCK_STEPS = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800].concat(
  [1, 2, 3, 6, 12].map((hours) => 3600 * hours),
);
const CLOCK_LABEL_PIXELS = 80;

/** Seconds since 1970, shown as the time of day where the browser is. */
class ClockAxis extends TimeAxis {
  constructor() {
    super("clock time", false);
  }

  text(time) {
    return clockTime(time);
  }

  link(chart) {
    chart.xAxis.ticker = chart.figure.xgrid.ticker = new Bokeh.FixedTicker({ticks: []});
    this.charts.add(chart);
    this.#placeTicks(chart);
  }

  show(interval) {
    super.show(interval);
    for (const chart of this.charts) this.#placeTicks(chart);
  }

  #placeTicks({node, xAxis}) {
    const {start, end} = this.interval;
    const room = Math.max(node.clientWidth / CLOCK_LABEL_PIXELS - 1, 2);
    const step = CLOCK_STEPS.find((seconds) => (end - start) / seconds <= room);
    const zone = 60 * new Date(1000 * end).getTimezoneOffset();
    const first = Math.ceil((start - zone) / step) * step + zone;
    const ticks = range(Math.floor((end - first) / step) + 1).map((k) => first + k * step);
    xAxis.formatter.doFormat = (times) =>
      times.map((t) => clockTime(t).slice(0, step < 60 ? 8 : 5));
    xAxis.ticker.ticks = ticks;
  }
}

class Chart {
  /**
   * `options`: height, and either `time` (the shared axis) or xLabel and xRange. Users' text goes
   * in `caption`, since Bokeh would take a yLabel between dollar signs for TeX.
   */
  constructor(parent, options) {
    const {yLabel, caption, height, time, xLabel, xRange, logX, logY, lanes} = options;
    this.name = options.name ?? caption ?? yLabel;
    this.node = parent.appendChild(element("div", "chart"));
    if (caption) this.node.append(element("div", "caption name", caption));
    this.canvas = this.node.appendChild(element("div"));
    this.canvas.style.height = `${height}px`;
    this.node.setAttribute("role", "img");
    this.node.setAttribute("aria-label", `${this.name} against ${time?.label ?? xLabel}`);
    this.logY = logY;
    this.time = time;
    this.layers = [];
    this.yRange = new Bokeh.Range1d({start: logY ? 0.1 : 0, end: lanes?.length ?? 1});
    this.figure = Bokeh.Plotting.figure({
      height,
      sizing_mode: "stretch_width",
      tools: [],
      toolbar_location: null,
      x_range: time ? new Bokeh.Range1d(time.interval) : xRange,
      y_range: this.yRange,
      x_axis_type: logX ? "log" : "linear",
      y_axis_type: logY ? "log" : "linear",
      x_axis_label: xLabel ?? "",
      y_axis_label: yLabel ?? "",
      // Wide charts lie one below the other, so their time axes must line up.
      min_border_left: this.node.clientWidth > WIDE_PIXELS ? 104 : 62,
      min_border_right: 12,
      min_border_top: 8,
      outline_line_color: COLOURS.line,
    });
    this.figure.xgrid.grid_line_color = this.figure.ygrid.grid_line_color = "#eef0f3";
    for (const axis of [...this.figure.xaxis, ...this.figure.yaxis]) {
      axis.setv({
        axis_line_color: null,
        minor_tick_line_color: null,
        major_tick_line_color: COLOURS.line,
        major_tick_in: 0,
        major_tick_out: 3,
        major_label_standoff: 2,
        major_label_text_color: COLOURS.muted,
        axis_label_text_color: COLOURS.ink,
        axis_label_text_font_style: "normal",
        axis_label_text_font_size: "12px",
        axis_label_standoff: 3,
      });
    }
    [this.xAxis, this.yAxis] = [[...this.figure.xaxis][0], [...this.figure.yaxis][0]];
    this.yAxis.ticker.desired_num_ticks = 4;
    if (!logY)
      this.yAxis.formatter.doFormat = (ticks) => ticks.map((tick) => formatNumber(tick, 10));
    time?.link(this);
    if (time?.zoomable) this.#allowZoom();
    if (lanes)
      this.nameTicks(
        this.yAxis,
        lanes.map((name, lane) => [lane + 0.5, name]),
      );
  }

  /** Put ticks at the given [value, text] pairs, and nowhere else. */
  nameTicks(axis, pairs) {
    axis.ticker = new Bokeh.FixedTicker({ticks: pairs.map(([value]) => value)});
    axis.major_label_overrides = new Map(pairs);
  }

  /** `columns(view)` gives the glyph's data. The y axis spans each layer that has `fit`. */
  add(glyph, columns, style, {fit = false} = {}) {
    const source = new Bokeh.ColumnDataSource();
    this.layers.push({glyph, columns, style, fit, source});
    return this;
  }

  line(columns, colour, {dash = "solid", width = 1.3, fit = true} = {}) {
    const style = {
      line_color: colour,
      line_dash: DASHES[dash],
      line_width: width,
      line_join: "round",
    };
    return this.add("Line", (view) => brokenAt(view.gapMiddles, columns(view)), style, {fit});
  }

  /** Levels, such as limits; absent ones are null. The axis takes in those within `reach`. */
  levels(values, colour, {fit, dash = "dashed", width = 1.2, reach}) {
    const y = values.filter(Number.isFinite);
    if (reach) this.nearLevels = {y, reach};
    const style = {line_color: colour, line_dash: DASHES[dash], line_width: width};
    return y.length ? this.add("HSpan", () => ({y}), style, {fit}) : this;
  }

  /** A dotted upright at each detected change. */
  changes() {
    const style = {
      line_color: COLOURS.violet,
      line_dash: DASHES.dotted,
      line_width: 1.2,
      line_alpha: 0.7,
    };
    return this.add("VSpan", (view) => ({x: view.changes}), style);
  }

  update(view) {
    for (const layer of this.layers) {
      const data = layer.columns(view);
      if (layer.fit) data.y = data.y.map((y) => this.#drawable(y));
      layer.source.data = data;
      if (!layer.renderer) {
        const fields = Object.fromEntries(Object.keys(data).map((field) => [field, {field}]));
        layer.renderer = this.figure.add_glyph(
          new Bokeh[layer.glyph]({...fields, ...layer.style}),
          layer.source,
        );
      }
    }
    this.fit();
  }

  /** Scale the y axis to what lies within the x axis's range. */
  fit() {
    const {start, end} = this.figure.x_range;
    const visible = this.layers
      .filter((layer) => layer.fit && layer.renderer)
      .map(({source}) => {
        const {x, y} = source.data;
        return x ? y.filter((_, i) => !((x[i + 1] ?? x[i]) < start) && x[i] <= end) : y;
      });
    const [low, high] = this.span(visible.flat());
    if (!(low <= high)) return;
    if (this.logY) {
      this.yRange.setv({start: Math.max(low, high * 1e-30) / 2, end: high * 2});
      return;
    }
    const margin = 0.07 * (high - low > 1e-12 * Math.abs(high) ? high - low : Math.abs(high) || 1);
    this.yRange.setv({start: low - margin, end: high + margin});
  }

  /** The range that the y axis must show. */
  span(values) {
    const [low, high] = extent(values);
    const {y = [], reach = 0} = this.nearLevels ?? {};
    const margin = Math.max(reach, (high - low) / 2);
    return extent(
      [low, high],
      y.filter((level) => level > low - margin && level < high + margin),
    );
  }

  async show(view) {
    this.update(view);
    if (this.time) this.#showValuesOnHover();
    this.view = await Bokeh.Plotting.show(this.figure, this.canvas);
    // It takes no keys, so Tab passes it by.
    this.view.canvas_view.events_el.tabIndex = -1;
  }

  remove() {
    this.time?.charts.delete(this);
    this.view?.remove();
    this.figure.document?.clear();
    this.node.remove();
  }

  #drawable(y) {
    if (this.logY && !(y > 1 / DRAWABLE)) return NaN;
    return Math.min(Math.max(y, -DRAWABLE), DRAWABLE);
  }

  #showValuesOnHover() {
    const line = this.layers.find((layer) => layer.glyph === "Line");
    if (!line) return;
    const tooltips = (source, {index}) => {
      const {x, y} = source.data;
      const lines = [this.time.text(x[index]), `${this.name}: ${formatNumber(y[index], 5)}`];
      return element("div", "", ...lines.map((text) => element("div", "", text)));
    };
    this.figure.add_tools(
      new Bokeh.HoverTool({renderers: [line.renderer], mode: "vline", tooltips, limit: 1}),
    );
  }

  #allowZoom() {
    const zoom = new Bokeh.BoxZoomTool({dimensions: "width"});
    this.figure.add_tools(zoom);
    this.figure.toolbar.active_drag = zoom;
  }
}
