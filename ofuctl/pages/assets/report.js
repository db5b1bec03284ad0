"use strict";

const data = JSON.parse(document.getElementById("data").textContent);
const plots = new Plots(document.getElementById("plots"), data, {live: false});
const wholeRun = document.getElementById("whole-run");
plots.time.onZoom = () => (wholeRun.hidden = false);
wholeRun.addEventListener("click", () => {
  plots.showWholeRun();
  wholeRun.hidden = true;
});
plots.draw().then(() => (document.body.dataset.drawn = "yes"));
