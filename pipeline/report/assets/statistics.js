// The statistics of pipeline.analysis, for the reader's selection. The tests hold the two equal.
// A column is one solver's costs: Infinity for a failure, NaN for a success of unknown cost.

const PENDING = 0;
const SUCCESS = 255;
const TAIL = 0.025;
const Z = 1.959963984540054;

/** Undo payload.py's `_encode`. */
async function decode(text, Type) {
  const binary = atob(text);
  const packed = new Uint8Array(binary.length);
  for (let i = 0; i < packed.length; i++) packed[i] = binary.charCodeAt(i);
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
  const planes = new Uint8Array(await new Response(stream).arrayBuffer());
  const width = Type.BYTES_PER_ELEMENT;
  const count = planes.length / width;
  const bytes = new Uint8Array(planes.length);
  for (let b = 0; b < width; b++) {
    for (let i = 0; i < count; i++) bytes[i * width + b] = planes[b * count + i];
  }
  return new Type(bytes.buffer);
}

/** The columns of the chosen solvers, over those of `wanted` that all of them have run. */
function costTable(data, cost, chosen, wanted) {
  const at = (i, j) => j * data.instances + i;
  const rows = wanted.filter((i) => chosen.every((j) => data.outcome[at(i, j)] !== PENDING));
  const columns = chosen.map((j) => {
    const costs = new Float64Array(rows.length);
    const outcome = new Uint8Array(rows.length);
    const failures = {};
    let solved = 0;
    let unmeasured = 0;
    rows.forEach((i, k) => {
      const code = (outcome[k] = data.outcome[at(i, j)]);
      costs[k] = code === SUCCESS ? cost.values[at(i, j)] : Infinity;
      if (code === SUCCESS) solved++;
      else failures[code] = (failures[code] ?? 0) + 1;
      if (Number.isNaN(costs[k])) unmeasured++;
    });
    const silent = unmeasured > 0 && unmeasured === solved;
    const sorted = sortedFinite(costs);
    return { solver: data.solvers[j], costs, sorted, outcome, failures, solved, unmeasured, silent };
  });
  return { total: rows.length, leftOut: wanted.length - rows.length, cost, columns };
}

function sortedFinite(values) {
  const finite = new Float64Array(values.length);
  let count = 0;
  for (const value of values) if (Number.isFinite(value)) finite[count++] = value;
  return finite.subarray(0, count).sort();
}

/** How many of the sorted values are at most x. */
function countUpTo(sorted, x) {
  let [low, high] = [0, sorted.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (sorted[middle] <= x) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** Each column with its sorted ratios to the best of `columns`, and its wins. */
function withRatios(columns, floor) {
  const best = new Float64Array(columns[0].costs.length).fill(Infinity);
  for (const { costs } of columns) {
    for (let i = 0; i < best.length; i++) if (costs[i] < best[i]) best[i] = costs[i];
  }
  return columns.map((column) => {
    const all = column.costs.map((cost, i) => Math.max(cost, floor) / Math.max(best[i], floor));
    const ratios = sortedFinite(all);
    return { ...column, ratios, wins: countUpTo(ratios, 1) };
  });
}

const byName = (a, b) => (a.solver.name < b.solver.name ? -1 : 1);

/** Up to `limit` profiles, each without the winner of the one before. */
function nestedProfiles(rated, floor, limit) {
  const series = [];
  let columns = rated.filter((column) => !column.silent);
  while (columns.length >= 2 && series.length < limit) {
    if (series.length) columns = withRatios(columns, floor);
    const [best] = [...columns].sort((a, b) => b.wins - a.wins || b.solved - a.solved || byName(a, b));
    series.push({ best, columns });
    columns = columns.filter((column) => column !== best);
  }
  return series;
}

/** The binomial distribution from `first` on, built outward from its mode until it vanishes. */
function binomial(n, p) {
  if (p === 0 || p === 1) return { first: n * p, mass: [1] };
  const mode = Math.min(n, Math.floor((n + 1) * p));
  const odds = p / (1 - p);
  const [down, up] = [[], [1]];
  for (let k = mode, m = 1; k > 0 && m > 1e-16; k--) down.push((m *= k / ((n - k + 1) * odds)));
  for (let k = mode, m = 1; k < n && m > 1e-16; k++) up.push((m *= ((n - k) * odds) / (k + 1)));
  const mass = down.reverse().concat(up);
  const sum = mass.reduce((a, b) => a + b);
  return { first: mode - down.length, mass: mass.map((m) => m / sum) };
}

function quantile({ first, mass }, level) {
  let k = 0;
  for (let sum = mass[0]; sum < level; sum += mass[k]) k++;
  return first + k;
}

/** The bootstrap band around a share of count/total. */
function band(count, total) {
  const distribution = binomial(total, count / total);
  return [TAIL, 1 - TAIL].map((level) => quantile(distribution, level) / total);
}

function wilson(count, total) {
  const [share, k] = [count / total, (Z * Z) / total];
  const centre = (share + k / 2) / (1 + k);
  const half = Math.sqrt(k * share * (1 - share) + (k * k) / 4) / (1 + k);
  return [count > 0 ? centre - half : 0, count < total ? centre + half : 1];
}

/** The median of `count` values, of which those beyond `sorted` are infinite. */
function median(sorted, count) {
  const value = (k) => (k < sorted.length ? sorted[k] : Infinity);
  return count ? (value((count - 1) >> 1) + value(count >> 1)) / 2 : NaN;
}

/** The columns with their mean and median, the best first, and what a failure is charged. */
function summarize(rated, total, { floor, shift }) {
  const dearest = rated.reduce((most, { sorted }) => Math.max(most, sorted.at(-1) ?? -1), -1);
  const penalty = dearest < 0 ? Infinity : 2 * Math.max(dearest, floor);
  const rows = rated.map((column) => {
    if (column.silent) return { ...column, mean: NaN, median: NaN };
    const known = total - column.unmeasured;
    let sum = column.solved < total ? (total - column.solved) * Math.log(penalty + shift) : 0;
    for (const cost of column.sorted) sum += Math.log(Math.max(cost, floor) + shift);
    return { ...column, mean: Math.exp(sum / known) - shift, median: median(column.sorted, known) };
  });
  rows.sort((a, b) => b.solved - a.solved || a.silent - b.silent || a.mean - b.mean || byName(a, b));
  return { rows, penalty };
}

/** The paired comparison of a table's two columns. */
function compare({ columns: [a, b], total, cost: { floor } }) {
  const counts = { both: 0, onlyA: 0, onlyB: 0, neither: 0, aBetter: 0, bBetter: 0 };
  const all = new Float64Array(total).fill(NaN);
  for (let i = 0; i < total; i++) {
    const [hasA, hasB] = [a.outcome[i] === SUCCESS, b.outcome[i] === SUCCESS];
    const [x, y] = [Math.max(a.costs[i], floor), Math.max(b.costs[i], floor)];
    counts[hasA ? (hasB ? "both" : "onlyA") : hasB ? "onlyB" : "neither"]++;
    if ((hasA && !hasB) || x < y) counts.aBetter++;
    if ((hasB && !hasA) || y < x) counts.bBetter++;
    if (hasA && hasB) all[i] = x / y;
  }
  const ratios = sortedFinite(all);
  const k = quantile(binomial(ratios.length, 0.5), TAIL);
  const { first, mass } = binomial(counts.aBetter + counts.bBetter, 0.5);
  const fewer = Math.min(counts.aBetter, counts.bBetter);
  const tail = mass.reduce((sum, m, index) => (first + index <= fewer ? sum + m : sum), 0);
  return {
    ...counts,
    ratio: median(ratios, ratios.length),
    interval: k ? [ratios[k - 1], ratios.at(-k)] : [0, Infinity],
    p: Math.min(1, 2 * tail),
  };
}
