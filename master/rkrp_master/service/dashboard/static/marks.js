// The shapes that everything is drawn with. Each meaning has a shape or a texture, as well as a colour.

import { h } from "./dom.js";

const r = (value) => Math.round(value * 100) / 100;
const polygon = (...corners) => (x, y, w, t) =>
  `M${corners.map(([across, down]) => `${r(x + across * w)} ${r(y + down * t)}`).join("L")}z`;

export const box = (x, y, w, t) => `M${r(x)} ${r(y)}h${r(w)}v${r(t)}h${r(-w)}z`;
export const diamond = polygon([0.5, 0], [1, 0.5], [0.5, 1], [0, 0.5]);
export const triangle = polygon([0.5, 0.05], [1, 0.95], [0, 0.95]);
export const cross = polygon(
  [0.18, 0], [0.5, 0.32], [0.82, 0], [1, 0.18], [0.68, 0.5], [1, 0.82],
  [0.82, 1], [0.5, 0.68], [0.18, 1], [0, 0.82], [0.32, 0.5], [0, 0.18],
);
export const disc = (x, y, w, t) =>
  `M${r(x)} ${r(y + t / 2)}a${r(w / 2)} ${r(t / 2)} 0 1 0 ${r(w)} 0a${r(w / 2)} ${r(t / 2)} 0 1 0 ${r(-w)} 0z`;
export const inset = (shape, part) => (x, y, w, t) =>
  shape(x + part * w, y + part * t, w * (1 - 2 * part), t * (1 - 2 * part));
export const hollow = (shape, part = 0.2) => (...place) => shape(...place) + inset(shape, part)(...place);
export const bars = (x, y, w, t) => box(x + 0.1 * w, y, 0.3 * w, t) + box(x + 0.6 * w, y, 0.3 * w, t);
export const dash = (x, y, w, t) => box(x, y + 0.38 * t, w, 0.24 * t);

/** Gathers shapes into one path for each class, so that thousands of them are a handful of elements. */
export class Drawing {
  #paths = new Map();

  add(name, outline) {
    this.#paths.set(name, (this.#paths.get(name) ?? "") + outline);
  }

  get paths() {
    return [...this.#paths].map(([name, d]) => h("path", { key: name, class: name, d }));
  }
}

export function icon(name, shape, width = 11) {
  const path = h("path", { class: name, d: shape(0, 0, width, 11) });
  return h("svg", { class: "icon", width, height: 11, "aria-hidden": true }, path);
}

/** A legend, from [class, shape, label, width]. */
export const key = (entries) =>
  entries.map(([name, shape, label, width]) => h("span", {}, icon(name, shape, width), label));
