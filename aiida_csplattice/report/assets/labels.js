// Where a figure's labels go. A label either lies clearly nearest to its own dot, or has a leader to it.
// Lengths are in pixels, and a box is { centre, half }.

const LINE_HEIGHT = 17; // with subscripts
const DOT_RADIUS = 5;
const BESIDE = 8; // from a dot's centre to a label that has no leader
const LEADER_LENGTHS = [20, 32, 48, 68];
const CLEARANCE = 14; // from other dots, which a label with a leader keeps if it can
const MOST_WITH_LONG_LEADERS = 40; // more labels than this would make a thicket
const RETRIES = 3;
const CLEARLY_NEARER = 1.25; // the ratio of distances from which a reader is in no doubt
const BACKWARDS_COST = 24; // of a label on the wrong side of its dot, as a length of leader
const DIRECTIONS = Array.from({ length: 16 }, (_, i) => [Math.cos((i * Math.PI) / 8), Math.sin((i * Math.PI) / 8)]);

const apart = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);
const unitVector = (vector) => vector.map((x) => x / (Math.hypot(...vector) || 1));
const boxAround = (centre, radius) => ({ centre, half: [radius, radius] });
const boxesMeet = (a, b) => [0, 1].every((c) => Math.abs(a.centre[c] - b.centre[c]) <= a.half[c] + b.half[c]);

function distanceToBox({ centre, half }, point) {
  const outside = point.map((x, c) => Math.max(Math.abs(x - centre[c]) - half[c], 0));
  return Math.hypot(...outside);
}

// Small boxes along a leader, from just outside its own dot.
function trail(from, to) {
  const length = apart(from, to);
  const boxes = [];
  for (let step = BESIDE; step < length; step += 3) {
    const point = from.map((x, c) => x + (step / length) * (to[c] - x));
    boxes.push(boxAround(point, 1));
  }
  return boxes;
}

// A reader judges both by the label's nearest edge and by its middle.
function isClearlyAt(box, own, rivals) {
  const [byEdge, byMiddle] = [distanceToBox(box, own), apart(box.centre, own)];
  return rivals.every((rival) => distanceToBox(box, rival) > CLEARLY_NEARER * byEdge && apart(box.centre, rival) > CLEARLY_NEARER * byMiddle);
}

// Every place that a label could take, the best first.
function placesFor({ at, half, towards }, gaps) {
  const wanted = unitVector([towards[0], -towards[1]]);
  const places = DIRECTIONS.flatMap((way) =>
    gaps.map((gap) => {
      const end = at.map((x, c) => x + gap * way[c]);
      const centre = end.map((x, c) => x + half[c] * Math.max(-1, Math.min(1, 2 * way[c])));
      return { end, box: { centre, half }, hasLeader: gap > BESIDE, cost: gap - BACKWARDS_COST * dot(way, wanted) };
    }),
  );
  return places.sort((a, b) => a.cost - b.cost);
}

// Give each label in turn its best free place. One that has none stays out.
function placeInTurn(labels, dots, frame) {
  const gaps = [BESIDE, ...LEADER_LENGTHS.slice(0, labels.length > MOST_WITH_LONG_LEADERS ? 1 : undefined)];
  const isInFrame = ({ centre: [x, y], half: [w, h] }) => x - w > frame.left && x + w < frame.right && y - h > frame.top && y + h < frame.bottom;
  const labelledDots = labels.map(({ at }) => boxAround(at, DOT_RADIUS));
  const taken = []; // by labels and their leaders
  return labels.flatMap((label) => {
    const isAnother = (point) => apart(point, label.at) > 1;
    const obstacles = [...labelledDots.filter(({ centre }) => isAnother(centre)), ...taken];
    // An unlabelled mark that touches the dot is a rival of the same composition, and no label can tell them apart.
    const rivals = [...labels.map(({ at }) => at).filter(isAnother), ...dots.filter((point) => apart(point, label.at) > 2 * DOT_RADIUS)];
    const isFree = (box) => !obstacles.some((obstacle) => boxesMeet(box, obstacle));
    const isGood = ({ box, end, hasLeader }) => {
      if (!isInFrame(box) || !isFree(box)) return false;
      return hasLeader ? trail(label.at, end).every(isFree) : isClearlyAt(box, label.at, rivals);
    };
    const keepsAway = ({ box, hasLeader }) => !hasLeader || rivals.every((rival) => distanceToBox(box, rival) > CLEARANCE);
    const places = placesFor(label, gaps);
    const place = places.find((each) => isGood(each) && keepsAway(each)) ?? places.find(isGood);
    if (!place) return [];
    taken.push(place.box, ...(place.hasLeader ? trail(label.at, place.end) : []));
    return [{ ...label, ...place }];
  });
}

// Place as many labels as can be. The rest stay out until a zoom makes room.
// `labels` have the pixel `at` of their dot, `half` their size and the direction `towards` which they should lie.
// `dots` are the pixels of every mark that a label could be taken to name.
function placeLabels(labels, dots, frame) {
  let order = labels;
  let placed = placeInTurn(order, dots, frame);
  let best = placed;
  // The first labels can box in a later one's dot, so those that were left out go first in another try.
  for (let retry = 0; retry < RETRIES && best.length < labels.length && labels.length <= MOST_WITH_LONG_LEADERS; retry++) {
    const done = new Set(placed.map(({ at }) => at));
    order = [...order.filter(({ at }) => !done.has(at)), ...order.filter(({ at }) => done.has(at))];
    placed = placeInTurn(order, dots, frame);
    if (placed.length > best.length) best = placed;
  }
  return best;
}
