// Two things that Streamlit's charts lack. A page works without either.
(() => {
  if (window.swcoreCharts) return;
  window.swcoreCharts = true;
  const HOLDER = '[class*="st-key-chart-"]';
  const PLOT = '.js-plotly-plot > .plot-container';
  const PATIENCE = 3000;
  const nameOf = holder => [...holder.classList].find(name => name.startsWith('st-key-chart-'));
  let drawn = new Map();

  // A changed chart is thrown away and built anew, which leaves a blank for some frames.
  // The old picture covers it until the new one is there.
  function holdPictures(changes) {
    const now = new Map(), at = location.pathname;
    for (const holder of document.querySelectorAll(HOLDER)) {
      const name = nameOf(holder), last = drawn.get(name);
      const plot = holder.querySelector(PLOT), cover = holder.querySelector(':scope > .held');
      if (plot?.querySelector('.subplot') && plot.parentElement.style.visibility !== 'hidden') {
        cover?.remove();
        const same = last && !changes.some(change => holder.contains(change.target));
        now.set(name, same ? last : {copy: plot.cloneNode(true), at});
      } else if (last?.at === at) {
        now.set(name, last);
        if (cover) continue;
        const held = Object.assign(document.createElement('div'), {className: 'held', inert: true});
        held.append(last.copy);
        holder.append(held);
        setTimeout(() => { if (held.isConnected) drawn.delete(name); held.remove(); }, PATIENCE);
      }
    }
    drawn = now;
  }

  // Plotly's own slider takes a mouse only.
  function describeSliders() {
    for (const group of document.querySelectorAll('.js-plotly-plot .slider-group')) {
      const {steps, active, currentvalue} = group.__data__;
      const facts = {
        role: 'slider', tabindex: 0, 'aria-label': currentvalue.prefix.replace(/: $/, ''),
        'aria-valuemin': 0, 'aria-valuemax': steps.length - 1, 'aria-valuenow': active,
        'aria-valuetext': steps[active].label,
      };
      for (const [name, value] of Object.entries(facts)) group.setAttribute(name, value);
    }
  }

  document.addEventListener('keydown', event => {
    const group = event.target.closest?.('.slider-group');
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
  });

  // Pointing at a chart changes it many times a second, and none of that needs a copy.
  const matters = ({type, target}) => type === 'attributes'
    ? target.classList.contains('js-plotly-plot') : !target.closest('.hoverlayer');
  new MutationObserver(changes => {
    if (!(changes = changes.filter(matters)).length) return;
    holdPictures(changes);
    describeSliders();
  }).observe(document.body, {childList: true, subtree: true, attributeFilter: ['style']});
})();
