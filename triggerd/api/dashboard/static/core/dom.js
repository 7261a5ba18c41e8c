// Views describe their elements with h(), and render() changes only what differs, so focus, selection and
// scroll positions outlive a live update. Strings only ever become text nodes.

const SVG_TAGS = new Set(["svg", "path"]);
const drawnFrom = new WeakMap();

/** `key` keeps an element with its row, `on...` are handlers, and `style` is an object of CSS properties. */
export function h(tag, props, ...children) {
  return { tag, props: props ?? {}, children: flatten(children) };
}

export function render(parent, ...children) {
  patchChildren(parent, flatten(children));
}

/** Remembers the last result. render() skips a description that it has already drawn. */
export function memo(describe) {
  let last = null;
  return (...inputs) => {
    if (!last || inputs.some((input, index) => input !== last.inputs[index])) {
      last = { inputs, result: describe(...inputs) };
    }
    return last.result;
  };
}

// What is left out becomes empty text, so that its siblings keep their places.
function flatten(children) {
  return children
    .flat(Infinity)
    .map((child) => (child == null || child === false ? "" : child.tag ? child : String(child)));
}

function patchChildren(parent, children) {
  const keyed = new Map();
  const unkeyed = [];
  for (const node of parent.childNodes) {
    const key = drawnFrom.get(node)?.props.key;
    if (key === undefined) unkeyed.push(node);
    else keyed.set(key, node);
  }
  let position = 0;
  const nodes = children.map((child) => {
    const key = child.props?.key;
    return patch(key === undefined ? unkeyed[position++] : keyed.get(key), child);
  });
  const kept = new Set(nodes);
  for (const node of [...parent.childNodes]) if (!kept.has(node)) node.remove();
  let next = parent.firstChild;
  for (const node of nodes) {
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
  }
}

function patch(node, child) {
  if (typeof child === "string") {
    if (node?.nodeType !== Node.TEXT_NODE) return document.createTextNode(child);
    if (node.textContent !== child) node.textContent = child;
    return node;
  }
  const element = node?.localName === child.tag ? node : create(child.tag);
  const before = drawnFrom.get(element);
  if (before !== child) {
    drawnFrom.set(element, child);
    patchChildren(element, child.children); // first, since a select's value needs its options
    const old = before?.props ?? {};
    for (const name of Object.keys({ ...old, ...child.props })) {
      if (old[name] !== child.props[name]) setProp(element, name, child.props[name], old[name]);
    }
  }
  return element;
}

function create(tag) {
  return SVG_TAGS.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
}

function setProp(element, name, value, old) {
  if (name === "key") return;
  if (name.startsWith("on")) element[name] = value ?? null;
  else if (name === "value") element.value = value ?? "";
  else if (name === "style") {
    // The content security policy forbids the attribute, but not the object.
    for (const property of Object.keys({ ...old, ...value })) {
      if (old?.[property] !== value?.[property]) element.style.setProperty(property, value?.[property] ?? "");
    }
  } else if (value == null || value === false) element.removeAttribute(name);
  else element.setAttribute(name, value === true ? "" : value);
}
