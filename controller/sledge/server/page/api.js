// The tenant API. The token lasts as long as the tab, and never goes into a URL.

export const session = {
  get token() { return sessionStorage.getItem("token"); },
  set token(token) { token ? sessionStorage.setItem("token", token) : sessionStorage.removeItem("token"); },
};

/** An error answer. `offers` has what came beside its `detail`, such as `earliest_start`. */
export class Refusal extends Error {
  constructor(status, { detail, ...offers }) {
    super(detail);
    this.status = status;
    this.offers = offers;
  }
}

async function send(path, options = {}) {
  const headers = { Authorization: `Bearer ${session.token}`, "Content-Type": "application/json" };
  const response = await fetch(`api/v1/${path}`, { headers, ...options });
  if (response.ok) return response;
  throw new Refusal(response.status, await response.json().catch(() => ({ detail: response.statusText })));
}

const call = async (path, options) => (await send(path, options)).json();
const slicePath = (name) => `slices/${encodeURIComponent(name)}`;
const groupPath = (name) => `groups/${encodeURIComponent(name)}`;

const ofRun = (name, what, run) => `${slicePath(name)}/${what}${run ? `?${new URLSearchParams({ run })}` : ""}`;

export const get = (path) => call(path);
export const request = (name, keys) => call(slicePath(name), { method: "PUT", body: JSON.stringify(keys) });
export const withdraw = (name) => call(slicePath(name), { method: "DELETE" });
export const requestGroup = (name, slices) => call(groupPath(name), { method: "PUT", body: JSON.stringify({ slices }) });
export const withdrawGroup = (name, tenant) => call(`${groupPath(name)}?${new URLSearchParams({ tenant })}`, { method: "DELETE" });
export const deleteResults = (name, run) => send(ofRun(name, "results", run), { method: "DELETE" });
export const explain = (name) => call(`${slicePath(name)}/explain`);
export const logs = (name, run) => call(ofRun(name, "logs", run));
export const results = async (name, run) => (await send(ofRun(name, "results", run))).blob();

/** Call `onNews` whenever the stream has any, until it ends. EventSource cannot send a token. */
export async function follow(onNews) {
  const reader = (await send("events/stream")).body.getReader();
  do onNews(); while (!(await reader.read()).done);
}
