// Draws a figure for charts.py. Streamlit calls this again with each new figure or theme.
const charts = new Map();
const KEPT_MILLISECONDS = 2000;
let library;

function plotly(address) {
  return library ??= new Promise((done, fail) => {
    const onerror = () => {
      library = undefined;
      fail(new Error('The figure could not be loaded. Reload the page.'));
    };
    const script = {src: address, onload: () => done(window.Plotly), onerror};
    document.head.append(Object.assign(document.createElement('script'), script));
  });
}

// The page's own colours and font.
function template(holder) {
  const style = getComputedStyle(holder), of = name => style.getPropertyValue(`--st-${name}`);
  const ink = style.color, paper = of('background-color'), family = of('font');
  const [soft, faint] = [0.75, 0.12].map(share => ink.replace(')', `, ${share})`));
  const axis = {
    gridcolor: faint, zerolinecolor: faint, tickcolor: faint, automargin: true,
    title: {font: {size: 14}},
  };
  return {layout: {
    font: {color: soft, family, size: 12},
    title: {font: {color: ink, weight: 700}, pad: {l: 4}},
    legend: {font: {color: ink}, valign: 'top'},
    hoverlabel: {bgcolor: paper, bordercolor: soft, font: {color: ink, family}},
    margin: {pad: 8},
    paper_bgcolor: paper,
    plot_bgcolor: paper,
    xaxis: {...axis, showgrid: false, zeroline: false},
    yaxis: axis,
  }};
}

// Plotly's own slider takes a mouse only.
function describeSliders(plot) {
  for (const group of plot.querySelectorAll('.slider-group')) {
    const {steps, active, currentvalue} = group.__data__;
    const facts = {
      role: 'slider', tabindex: 0, 'aria-label': currentvalue.prefix.replace(/: $/, ''),
      'aria-valuemin': 0, 'aria-valuemax': steps.length - 1, 'aria-valuenow': active,
      'aria-valuetext': steps[active].label,
    };
    for (const [name, value] of Object.entries(facts)) group.setAttribute(name, value);
  }
}

function moveSlider(event) {
  const group = event.target.closest('.slider-group');
  const move = {ArrowRight: 1, ArrowUp: 1, ArrowLeft: -1, ArrowDown: -1, End: 1e3, Home: -1e3};
  if (!group || !(event.key in move)) return;
  event.preventDefault();
  const {steps, active} = group.__data__;
  const share = Math.min(Math.max((active + move[event.key]) / (steps.length - 1), 0), 1);
  const rail = group.querySelector('.slider-rail-rect').getBoundingClientRect();
  const at = {bubbles: true, clientX: rail.left + share * rail.width, clientY: rail.top};
  for (const kind of ['mousedown', 'mouseup']) {
    group.querySelector('.slider-rail-touch-rect').dispatchEvent(new MouseEvent(kind, at));
  }
}

// Where only the marks of a scenario have moved, the surface under them is left alone. Plotly can
// move a point only by drawing everything again, or by an animation that drops contours.
// This reads Plotly's private names. If one has moved it returns false, and all is drawn again.
function moveMarks(plot, figure, last) {
  const isMark = trace => trace.meta === 'mark';
  const rest = ({data, ...others}) => JSON.stringify(
    [others, data.map(trace => isMark(trace) ? {...trace, x: 0, y: 0} : trace)]);
  return rest(figure) === rest(last) && figure.data.every((trace, index) => {
    if (!isMark(trace)) return true;
    const {uid, xaxis, yaxis} = plot._fullData?.[index] ?? {}, {x, y} = trace;
    const point = plot.querySelector(`.scatterlayer .trace${uid} .point`);
    const axes = plot._fullLayout?._plots?.[xaxis + yaxis];
    if (!point || !axes?.xaxis?.c2p) return false;
    const place = [axes.xaxis.c2p(x[0]), axes.yaxis.c2p(y[0])];
    point.setAttribute('transform', `translate(${place})`);
    return Object.assign(plot.data[index], {x, y});
  });
}

function draw(chart) {
  const {plot, text, holder, drawn: last} = chart, width = holder.clientWidth;
  if (!window.Plotly || !width) return;
  const look = template(holder), frame = JSON.stringify([width, look]);
  if (last?.frame === frame && last.text === text) return;
  const {figure, name, clicks} = JSON.parse(text);
  Object.assign(chart, {drawn: {frame, text}, clicks});
  if (last?.frame === frame && moveMarks(plot, figure, JSON.parse(last.text).figure)) return;
  Object.assign(figure.layout, {template: look, width});
  figure.config = {
    displaylogo: false,
    modeBarButtons: [['toImage']],
    toImageButtonOptions: {filename: `swcore-${name}`, scale: 3},
  };
  Plotly.react(plot, figure).then(() => describeSliders(plot));
  if (last) return;
  plot.on('plotly_sliderchange', () => describeSliders(plot));
  plot.on('plotly_click', ({points: [{x, y}]}) => chart.clicks && chart.send('click', [x, y]));
}

function create() {
  const plot = document.createElement('div'), chart = {plot};
  plot.addEventListener('keydown', moveSlider);
  chart.sizes = new ResizeObserver(() => draw(chart));
  return chart;
}

export default async function ({data, parentElement: holder, setTriggerValue: send}) {
  const text = new TextDecoder().decode(data), {name, about, address} = JSON.parse(text);
  // A chart outlives its holder for a moment, since Streamlit remakes one that has moved.
  const chart = charts.get(name) ?? charts.set(name, create()).get(name);
  if (chart.holder !== holder) {
    holder.append(chart.plot);
    chart.sizes.disconnect();
    chart.sizes.observe(holder);
  }
  Object.assign(chart, {holder, text, send});
  Object.assign(chart.plot, {role: about ? 'figure' : null, ariaLabel: about || null});
  await plotly(address);
  draw(chart);
  return () => setTimeout(() => {
    if (chart.plot.isConnected || charts.get(name) !== chart) return;
    charts.delete(name);
    chart.sizes.disconnect();
    Plotly.purge(chart.plot);
  }, KEPT_MILLISECONDS);
}
