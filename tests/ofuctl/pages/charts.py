"""What a page's charts really show, from Bokeh's own objects."""

_CHARTS = """(plots) => plots?.allCharts.every((chart) => chart.view) && Object.fromEntries(
  plots.allCharts.map((chart) => [chart.name, {
    xLabel: chart.xAxis.axis_label || chart.time.label,
    width: chart.view.frame.bbox.width,
    height: chart.view.frame.bbox.height,
    x: [chart.figure.x_range.start, chart.figure.x_range.end],
    y: [chart.yRange.start, chart.yRange.end],
    layers: chart.layers.map(({source}) => Array.from(source.data.y ?? source.data.left ?? [])),
  }]))"""


def charts_of(page, plots="plots"):
    """By name, and empty until all are drawn. `plots` is the script's expression for them."""
    return page.evaluate(f"() => ({_CHARTS})({plots})") or {}


def assert_readable(page, charts):
    assert charts
    for label, chart in charts.items():
        assert label and chart["xLabel"]
        assert chart["width"] >= 250 and chart["height"] >= 80, label
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
