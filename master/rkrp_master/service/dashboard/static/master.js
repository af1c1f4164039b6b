// Asking the master, with its token.

const PATIENCE_MS = 4000;
const NAME = "rkrp token";

export class Refused extends Error {}

let token = "";

// A browser may be set to refuse storage. The token then lasts until the page is reloaded.
function stored(use) {
  try {
    return use(sessionStorage);
  } catch {
    return null;
  }
}

export const hasToken = () => Boolean(token);

export function setToken(value) {
  token = value;
  stored((storage) => storage.setItem(NAME, value));
}

/** Take the token from a link, and out of the address bar. */
export function findToken() {
  if (location.hash.startsWith("#token=")) {
    const given = location.hash.slice("#token=".length);
    history.replaceState(null, "", location.pathname);
    setToken(given.replace(/%([0-9a-f]{2})/gi, (_, code) => String.fromCharCode(parseInt(code, 16))));
  }
  token ||= stored((storage) => storage.getItem(NAME)) ?? "";
}

/** Null if there is no such thing. Throws `Refused` for want of the token, and any other error for no answer. */
export async function ask(path) {
  const headers = /^[!-~]+$/.test(token) ? { Authorization: `Bearer ${token}` } : {};
  const response = await fetch(path, { headers, signal: AbortSignal.timeout(PATIENCE_MS) });
  if (response.status === 401) throw new Refused();
  if (response.status === 404) return null;
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}
