"use strict";

// The surface is ray-cast into a plain canvas, as remote desktops and cluster nodes often have no WebGL.
// A frame's rows are the screen's right, down and depth, in the map's x, y, z.
const SIDES = [
  [[1, 0, 0], [0, 1, 0], [0, 0, 1]],
  [[1, 0, 0], [0, 0, -1], [0, 1, 0]],
  [[0, 1, 0], [0, 0, -1], [-1, 0, 0]],
];
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const KEY_STEP_RAD = Math.PI / 18;
const ZOOM_KEYS = { "+": 1.25, "=": 1.25, "-": 0.8 };
const LEAST_ZOOM = 0.5, MOST_ZOOM = 6;
const WHEEL_PX_PER_DOUBLING = 400, WHEEL_LINE_PX = 30;
const MOVING_PX = 180;
const RESTING_PX = 480;

// Turn a frame so that the near side of the map follows the pointer, first to the right and then down.
function turned([right, down, depth], acrossRad, downRad) {
  const mix = (a, b, angle) => a.map((value, axis) => value * Math.cos(angle) + b[axis] * Math.sin(angle));
  [right, depth] = [mix(right, depth, -acrossRad), mix(depth, right, acrossRad)];
  return [right, mix(down, depth, -downRad), mix(depth, down, downRad)];
}

function trilinear(voxels, size) {
  const section = size * size;
  return (x, y, z) => {
    const i = x | 0, j = y | 0, k = z | 0;
    const u = x - i, v = y - j, w = z - k;
    const a = k * section + j * size + i, b = a + size, c = a + section, d = c + size;
    const front = (1 - v) * ((1 - u) * voxels[a] + u * voxels[a + 1]) + v * ((1 - u) * voxels[b] + u * voxels[b + 1]);
    const back = (1 - v) * ((1 - u) * voxels[c] + u * voxels[c + 1]) + v * ((1 - u) * voxels[d] + u * voxels[d + 1]);
    return (1 - w) * front + w * back;
  };
}

function surfaceImage(map, frame, level, zoom, sidePx) {
  const { size, density, colour, light, ambient, fading } = map;
  const [right, down, [dx, dy, dz]] = frame;
  const [lx, ly, lz] = [0, 1, 2].map((axis) => frame.reduce((sum, row, n) => sum + light[n] * row[axis], 0));
  const image = new ImageData(sidePx, sidePx);
  const centre = size >> 1, field = size / zoom;
  const radius = centre - 2.01; // This leaves room to measure the slopes at the edge.
  for (let row = 0; row < sidePx; row++) {
    for (let column = 0; column < sidePx; column++) {
      const u = ((column + 0.5) / sidePx - 0.5) * field, v = ((row + 0.5) / sidePx - 0.5) * field;
      if (u * u + v * v >= radius * radius) continue;
      const reach = Math.sqrt(radius * radius - u * u - v * v);
      const x0 = centre + u * right[0] + v * down[0];
      const y0 = centre + u * right[1] + v * down[1];
      const z0 = centre + u * right[2] + v * down[2];
      for (let t = -reach, before = 0; t < reach; t++) {
        const value = density(x0 + t * dx, y0 + t * dy, z0 + t * dz);
        if (value <= level) {
          before = value;
          continue;
        }
        const hit = Math.max(t - (value - level) / (value - before), -reach);
        const x = x0 + hit * dx, y = y0 + hit * dy, z = z0 + hit * dz;
        const nx = density(x - 1, y, z) - density(x + 1, y, z);
        const ny = density(x, y - 1, z) - density(x, y + 1, z);
        const nz = density(x, y, z - 1) - density(x, y, z + 1);
        const lit = Math.max(nx * lx + ny * ly + nz * lz, 0) / (Math.sqrt(nx * nx + ny * ny + nz * nz) || 1);
        const brightness = (ambient + (1 - ambient) * lit) * Math.min(1.2 - fading * (hit / size + 0.5), 1);
        const place = 4 * (row * sidePx + column);
        for (let band = 0; band < 3; band++) image.data[place + band] = brightness * colour[band];
        image.data[place + 3] = 255;
        break;
      }
    }
  }
  return image;
}

// Draw a bar of a round length, which is at most 0.3 of the field that is on show.
function drawScaleBar(bar, zoom) {
  const field = bar.dataset.field / zoom;
  const decade = 10 ** Math.floor(Math.log10(0.3 * field));
  const length = decade * ([5, 2].find((step) => step * decade <= 0.3 * field) ?? 1);
  bar.style.width = `${(100 * length) / field}%`;
  bar.textContent = `${Number(length.toPrecision(1))}\u00a0${bar.dataset.unit}`;
}

// One pointer turns the map and two zoom it; so do the keys, and the wheel with Ctrl. A plain wheel scrolls the page.
function followGestures(canvas, turn, zoomBy) {
  const pointers = new Map();
  const apart = (a, b) => Math.hypot(a.clientX - b.clientX, a.clientY - b.clientY) || 1;
  canvas.addEventListener("pointerdown", (event) => {
    pointers.set(event.pointerId, event);
    canvas.setPointerCapture(event.pointerId);
    canvas.focus({ preventScroll: true }); // A touch alone would not give it the keyboard's focus.
  });
  canvas.addEventListener("lostpointercapture", (event) => pointers.delete(event.pointerId));
  canvas.addEventListener("pointermove", (event) => {
    const last = pointers.get(event.pointerId);
    if (!last) return;
    const other = [...pointers.values()].find((pointer) => pointer !== last);
    const radiansPerPx = Math.PI / canvas.clientWidth;
    if (other) zoomBy(apart(event, other) / apart(last, other));
    else turn((event.clientX - last.clientX) * radiansPerPx, (event.clientY - last.clientY) * radiansPerPx);
    pointers.set(event.pointerId, event);
  });
  canvas.addEventListener("wheel", (event) => {
    if (!event.ctrlKey && !event.metaKey) return; // A pinch on a touchpad also comes with ctrlKey.
    event.preventDefault();
    zoomBy(2 ** ((-event.deltaY * (event.deltaMode ? WHEEL_LINE_PX : 1)) / WHEEL_PX_PER_DOUBLING));
  });
  canvas.addEventListener("keydown", (event) => {
    if (event.ctrlKey || event.metaKey || event.altKey) return; // Those keys belong to the browser.
    if (ARROWS[event.key]) turn(...ARROWS[event.key].map((sign) => sign * KEY_STEP_RAD));
    else if (ZOOM_KEYS[event.key]) zoomBy(ZOOM_KEYS[event.key]);
    else return;
    event.preventDefault();
  });
}

function startViewer(figure) {
  const find = (selector) => figure.querySelector(selector);
  const map = JSON.parse(find("script").textContent);
  map.density = trilinear(Uint8Array.from(atob(map.voxels), (letter) => letter.charCodeAt(0)), map.size);
  const canvas = find("canvas"), slider = find("input"), mirror = find(".mirror");
  let frame = turned(SIDES[1], 0.5, 0.4);
  let hand = 1, zoom = 1, request, resting;

  function draw(sidePx) {
    const shown = [frame[0].map((value) => hand * value), frame[1], frame[2]];
    canvas.width = canvas.height = sidePx;
    canvas.getContext("2d").putImageData(surfaceImage(map, shown, 2.55 * slider.value, zoom, sidePx), 0, 0);
    drawScaleBar(find(".bar"), zoom);
    find("output").textContent = `${slider.value}% of peak`;
  }

  // Draw coarsely while the map moves, and finely once it rests.
  function redraw() {
    cancelAnimationFrame(request);
    clearTimeout(resting);
    request = requestAnimationFrame(() => {
      draw(MOVING_PX);
      resting = setTimeout(draw, 200, RESTING_PX);
    });
  }

  function turn(acrossRad, downRad) {
    frame = turned(frame, hand * acrossRad, downRad);
    redraw();
  }

  followGestures(canvas, turn, (factor) => {
    zoom = Math.min(Math.max(zoom * factor, LEAST_ZOOM), MOST_ZOOM);
    redraw();
  });
  slider.addEventListener("input", redraw);
  mirror.addEventListener("click", () => {
    hand = -hand;
    mirror.setAttribute("aria-pressed", hand < 0);
    redraw();
  });
  for (const button of figure.querySelectorAll("[data-side]")) {
    button.addEventListener("click", () => {
      [frame, zoom] = [SIDES[button.dataset.side], 1];
      redraw();
    });
  }
  draw(RESTING_PX);
}

document.querySelectorAll(".viewer").forEach(startViewer);
