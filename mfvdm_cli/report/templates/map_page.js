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
const MOVING_PX = 180;
const RESTING_PX = 480;

// The near side of the map follows the hand: to the right, then down.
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

function surfaceImage(map, frame, level, sidePx) {
  const { size, density, colour, light, ambient, fading } = map;
  const [right, down, [dx, dy, dz]] = frame;
  const [lx, ly, lz] = [0, 1, 2].map((axis) => frame.reduce((sum, row, n) => sum + light[n] * row[axis], 0));
  const image = new ImageData(sidePx, sidePx);
  const centre = size >> 1;
  const radius = centre - 2.01; // leaves room for the slopes
  for (let row = 0; row < sidePx; row++) {
    for (let column = 0; column < sidePx; column++) {
      const u = ((column + 0.5) / sidePx - 0.5) * size, v = ((row + 0.5) / sidePx - 0.5) * size;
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

function startViewer(figure) {
  const find = (selector) => figure.querySelector(selector);
  const map = JSON.parse(find("script").textContent);
  map.density = trilinear(Uint8Array.from(atob(map.voxels), (letter) => letter.charCodeAt(0)), map.size);
  const canvas = find("canvas"), slider = find("input"), mirror = find(".mirror");
  let frame = turned(SIDES[1], 0.5, 0.4);
  let hand = 1, pointer = null, request, resting;

  function draw(sidePx) {
    const shown = [frame[0].map((value) => hand * value), frame[1], frame[2]];
    canvas.width = canvas.height = sidePx;
    canvas.getContext("2d").putImageData(surfaceImage(map, shown, 2.55 * slider.value, sidePx), 0, 0);
    find("output").textContent = `${slider.value}% of peak`;
  }

  // Coarse while it moves, and fine once it rests.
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

  canvas.addEventListener("pointerdown", (event) => {
    pointer = event;
    canvas.setPointerCapture(event.pointerId);
  });
  canvas.addEventListener("lostpointercapture", () => (pointer = null));
  canvas.addEventListener("pointermove", (event) => {
    if (!pointer) return;
    const radiansPerPx = Math.PI / canvas.clientWidth;
    turn((event.clientX - pointer.clientX) * radiansPerPx, (event.clientY - pointer.clientY) * radiansPerPx);
    pointer = event;
  });
  canvas.addEventListener("keydown", (event) => {
    if (!ARROWS[event.key]) return;
    event.preventDefault();
    turn(...ARROWS[event.key].map((sign) => sign * KEY_STEP_RAD));
  });
  slider.addEventListener("input", redraw);
  mirror.addEventListener("click", () => {
    hand = -hand;
    mirror.setAttribute("aria-pressed", hand < 0);
    redraw();
  });
  for (const button of figure.querySelectorAll("[data-side]")) {
    button.addEventListener("click", () => {
      frame = SIDES[button.dataset.side];
      redraw();
    });
  }
  draw(RESTING_PX);
}

document.querySelectorAll(".viewer").forEach(startViewer);
