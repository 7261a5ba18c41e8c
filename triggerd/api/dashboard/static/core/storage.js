// The browser's storage, or this tab's memory where the browser refuses it.

const fallback = new Map();

export function recall(name) {
  try {
    return fallback.get(name) ?? localStorage.getItem(`triggerd.${name}`);
  } catch {
    return null;
  }
}

/** Null forgets it. */
export function remember(name, value) {
  fallback.delete(name);
  try {
    if (value === null) localStorage.removeItem(`triggerd.${name}`);
    else localStorage.setItem(`triggerd.${name}`, value);
  } catch {
    fallback.set(name, value);
  }
}
