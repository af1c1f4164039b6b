// Numbers and lists, for people.

export const number = new Intl.NumberFormat("en").format;
export const count = (n, noun) => `${number(n)} ${noun}${n === 1 ? "" : "s"}`;
export const dotted = (...parts) => parts.flat().filter(Boolean).join(" · ");
export const byName = new Intl.Collator("en", { numeric: true }).compare;
export const brief = (value) => value.toFixed(value < 9.95 ? 1 : 0);

export function duration(seconds) {
  if (!seconds) return "0 s";
  if (seconds < 0.9995) return `${seconds < 0.001 ? "<1" : Math.round(seconds * 1000)} ms`;
  return seconds < 60 ? `${brief(seconds)} s` : age(seconds);
}

export function age(seconds) {
  if (seconds < 120) return `${Math.max(Math.floor(seconds), 0)} s`;
  if (seconds < 7200) return `${Math.floor(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.floor(seconds / 3600)} h` : `${Math.floor(seconds / 86400)} days`;
}

export function size(bytes) {
  const power = Math.min(Math.floor(Math.log10(Math.max(bytes, 1)) / 3), 4);
  return power ? `${brief(bytes / 1000 ** power)} ${" kMGT"[power]}B` : `${bytes} B`;
}

export function percent(part, whole) {
  if (!part) return "0%";
  return part < whole / 1000 ? "<0.1%" : `${brief((100 * part) / whole)}%`;
}
