// The chosen loop's plots, kept moving: its trends by clock time, and its model, cost and latency.
"use strict";

const FRAME_MS = 250;
// Rest this many times as long as a frame took, since the controller may share this machine.
const REST_FACTOR = 3;
const MAX_REST_MS = 2000;
const OUT_OF_SIGHT_MS = 5000;
// The first span on show holds at least this many ticks.
const FIRST_SPAN_TICKS = 300;

/** Plots that are built again only when something decides on other charts or keys. */
class LivePlots {
  constructor(parent, parts) {
    Object.assign(this, {parent, parts, plots: null, inSight: true});
    new IntersectionObserver((entries) => (this.inSight = entries.at(-1).isIntersecting)).observe(
      parent,
    );
  }

  async show(plant, data) {
    const wide = this.parent.clientWidth > WIDE_PIXELS;
    const truth = Boolean(data?.latest?.truth);
    const layout = data && JSON.stringify([plant, data.settings, data.raised, truth, wide]);
    this.plant = data && plant;
    this.shownAt = performance.now();
    if (layout === this.layout) {
      if (data && (data.clock || data.version !== this.plots.view.version)) this.plots.update(data);
      return;
    }
    this.layout = layout;
    this.plots?.remove();
    this.plots = data && new Plots(this.parent, data, {live: true, parts: this.parts});
    await this.plots?.draw();
  }
}

/** It asks for more only after it has drawn the last, so a slow browser builds up no backlog. */
class PlotFeed {
  /** `chosen()` gives the loop on show, and `get(path, query)` the server's answer or undefined. */
  constructor(chosen, get) {
    Object.assign(this, {chosen, get, span: null});
    this.trends = new LivePlots(byId("trends"), ["states", "inputs", "loads", "modes"]);
    this.details = new LivePlots(byId("plots"), ["model", "costs", "latency"]);
    for (const button of byId("spans").children) {
      const span = Number(button.dataset.span);
      const [size, unit] = span >= 3600 ? [3600, "h"] : span >= 60 ? [60, "min"] : [1, "s"];
      button.textContent = `${span / size} ${unit}`;
      button.addEventListener("click", () => {
        this.span = span;
        this.pause(false);
      });
    }
    byId("pause").addEventListener("click", () => this.pause(!this.paused));
  }

  pause(paused) {
    this.paused = paused;
    setText(byId("pause"), paused ? "Resume" : "Pause");
    setNotice(byId("paused"), paused ? `paused at ${clockTime(Date.now() / 1000)}` : "");
  }

  async run() {
    const start = performance.now();
    try {
      if (!this.paused) await this.#refresh(this.chosen());
    } finally {
      // The frame after the one that paints. None comes while the tab is hidden, so nothing is asked.
      for (const _ of range(2)) await new Promise(requestAnimationFrame);
      const rest = REST_FACTOR * (performance.now() - start);
      setTimeout(() => this.run(), Math.min(Math.max(rest, FRAME_MS), MAX_REST_MS));
    }
  }

  /** Hides the plots of another loop at once, since the new ones take a moment. */
  keepTo(plant) {
    for (const {parent, plant: drawn} of [this.trends, this.details])
      parent.style.visibility = drawn === plant ? "" : "hidden";
  }

  async #refresh(loop) {
    if (!loop) return;
    const {plant, dt} = loop;
    const buttons = [...byId("spans").children];
    const spans = buttons.map((button) => Number(button.dataset.span));
    const span =
      this.span ?? spans.find((s) => s >= FIRST_SPAN_TICKS * (dt ?? 0.1)) ?? spans.at(-1);
    buttons.forEach((button, k) => button.setAttribute("aria-pressed", spans[k] === span));
    const sources = [
      [this.trends, () => this.get("trend", {plant, span})],
      [this.details, async () => (await this.get("state", {plant}))?.traces],
    ];
    for (const [plots, fetchData] of sources) {
      const due = plots.inSight || performance.now() - plots.shownAt > OUT_OF_SIGHT_MS;
      if (!due && plots.plant === plant) continue;
      const data = await fetchData();
      if (data === undefined || this.paused || this.chosen()?.plant !== plant) return;
      await plots.show(plant, data);
      this.keepTo(this.chosen()?.plant);
    }
    if (this.details.plots) document.body.dataset.drawn = "yes";
  }
}
