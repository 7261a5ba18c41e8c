// What the token in use may do, so that the page offers nothing else. The daemon is what enforces it.

const ROLES = ["metrics", "read", "operate", "admin"];

let role = null; // until the daemon has said

export function setRole(name) {
  role = name;
}

export const may = (needed) => ROLES.indexOf(role) >= ROLES.indexOf(needed);
