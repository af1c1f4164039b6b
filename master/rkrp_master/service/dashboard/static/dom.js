// Describing elements, and making the page match. A string only ever becomes text or an attribute's value.
// Elements are changed in place, so that focus, selection and scrolling outlive an update.

const SVG = "http://www.w3.org/2000/svg";
const described = new WeakMap();

export const byId = (id) => document.getElementById(id);

/** An element's description. A `key` follows it through a list, and `on…` attributes are handlers. */
export function h(tag, attributes, ...children) {
  const given = children.flat(Infinity).filter((child) => child || child === 0);
  return { tag, attributes, children: given.map((child) => (child.tag ? child : String(child))) };
}

/** Make these the children of `parent`. */
export function show(parent, ...children) {
  fill(parent, h("", {}, children).children);
}

const keyOf = (item, position) => `${item.tag}:${item.attributes?.key ?? position}`;

function fill(parent, items) {
  const wanted = new Set(items.map(keyOf));
  const kept = new Map();
  for (const node of [...parent.childNodes]) {
    const key = described.get(node)?.key;
    if (wanted.has(key) && !kept.has(key)) kept.set(key, node);
    else node.remove();
  }
  let next = parent.firstChild;
  items.forEach((item, position) => {
    const key = keyOf(item, position);
    const node = kept.get(key) ?? create(item, parent);
    kept.delete(key);
    update(node, item);
    described.set(node, { key, attributes: item.attributes });
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
  });
}

function create(item, parent) {
  if (!item.tag) return document.createTextNode(item);
  const drawn = item.tag === "svg" || parent.namespaceURI === SVG;
  return drawn ? document.createElementNS(SVG, item.tag) : document.createElement(item.tag);
}

function update(node, item) {
  if (!item.tag) {
    if (node.data !== item) node.data = item;
    return;
  }
  const before = described.get(node)?.attributes ?? {};
  for (const name of Object.keys({ ...before, ...item.attributes })) {
    const value = item.attributes[name];
    if (name === "key" || value === before[name]) continue;
    if (name.startsWith("on")) node[name] = value;
    else if (value === undefined) node.removeAttribute(name);
    else node.setAttribute(name, value);
  }
  fill(node, item.children);
}
