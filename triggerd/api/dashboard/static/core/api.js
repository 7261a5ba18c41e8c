// The control API. The token goes in a header and nowhere else, and there is no cookie, so a request that
// another site makes the browser send carries no credential.

import { accepted, refused, token } from "./session.js";

const PATIENCE = 30_000;

export class ApiError extends Error {
  constructor(code, message) {
    super(message);
    this.code = code;
  }
}

const unreachable = () => new ApiError("UNREACHABLE", "The daemon did not answer.");

export const triggerPath = (slug) => `triggers/${encodeURIComponent(slug)}`;

export function queryString(query) {
  const given = Object.entries(query).filter(([, value]) => value != null && value !== "");
  return given.length ? `?${new URLSearchParams(given)}` : "";
}

export async function request(path, { method = "GET", query = {}, body, signal } = {}) {
  const used = token();
  const headers = { Authorization: `Bearer ${used}`, "X-Triggerd-Actor": "dashboard" };
  if (body) headers["Content-Type"] = "application/json";
  const options = { method, headers, body, signal, cache: "no-store", redirect: "error" };
  const response = await fetch(`api/${path}${queryString(query)}`, options).catch(() => {
    throw unreachable();
  });
  if (response.ok) {
    accepted(used);
    return response;
  }
  const error = (await response.json().catch(() => null))?.error;
  if (response.status === 401) refused(used);
  throw error?.code ? new ApiError(error.code, error.message) : unreachable(); // a proxy's own page
}

async function json(path, { signal, ...options }) {
  const deadline = AbortSignal.timeout(PATIENCE);
  const response = await request(path, {
    ...options,
    signal: signal ? AbortSignal.any([signal, deadline]) : deadline,
  });
  try {
    const text = await response.text();
    return JSON.rawJSON && /\d{16}/.test(text) ? JSON.parse(text, keepDigits) : JSON.parse(text);
  } catch {
    throw unreachable();
  }
}

// A payload's 64-bit id would otherwise be shown rounded.
function keepDigits(key, value, { source }) {
  return Number.isInteger(value) && !Number.isSafeInteger(value) ? JSON.rawJSON(source) : value;
}

export const get = (path, query, signal) => json(path, { query, signal });

/** `body` is JSON text. */
export const post = (path, body) => json(path, { method: "POST", body });

/** Hands over an answer's text as it arrives. EventSource would be simpler, but cannot send a header. */
export async function readText(response, onText) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  for (;;) {
    const { done, value } = await reader.read().catch(() => {
      throw unreachable();
    });
    if (done) return;
    onText(value);
  }
}
