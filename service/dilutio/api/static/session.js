// Who is signed in, and the form for signing in.

import { refusals, request, saveToken, savedToken } from "./api.js";
import { ask, field, toast } from "./dialog.js";
import { h } from "./dom.js";

/** Sends "change" when `name`, `role` or `can_read` has changed. */
export const session = Object.assign(new EventTarget(), { name: null, role: null, can_read: false });

function become(who) {
  Object.assign(session, who);
  session.dispatchEvent(new Event("change"));
}

const whoHas = async (token) => (await request("session", { token })).json();

/** Take the token of a link /#token=TOKEN out of the address and the history. True if there was one. */
export function takeTokenFromLink() {
  const [, token] = location.hash.match(/^#token=(.*)$/) ?? [];
  if (token === undefined) return false;
  history.replaceState(null, "", location.pathname);
  saveToken(token.replace(/%([2-7][0-9a-f])/gi, (_, code) => String.fromCharCode(parseInt(code, 16))));
  return true;
}

/** Find out whose the saved token is. Rejects if the service does not answer. */
export async function resume() {
  try {
    become(await whoHas(savedToken()));
  } catch (problem) {
    if (problem.status !== 401) throw problem;
    become(await whoHas(null));
  }
}

export async function signOut() {
  saveToken(null);
  become(await whoHas(null).catch(() => ({ name: null, role: null })));
}

refusals.addEventListener("unauthorized", () => {
  if (savedToken()) toast("Your token is not valid, or no longer. Sign in again.");
  signOut();
});

export function signInForm() {
  const token = field("Token", { type: "password", autocomplete: "current-password" });
  const lasting = h("input", { type: "checkbox" });
  const help = ["Tokens are made on the service's machine, with ", h("code", "dilutio token"), "."];
  return {
    title: "Sign in",
    verb: "Sign in",
    content: [token.element, h("label.check", lasting, "Stay signed in on this device"), h("p.hint", help)],
    async act() {
      const text = token.input.value.trim();
      if (!/^[ -~]+$/.test(text)) throw new Error(text ? "That is not a token." : "Paste your token.");
      const who = await whoHas(text);
      saveToken(text, lasting.checked);
      become(who);
    },
  };
}

/** `action`, for a control that only an operator may use. Anyone else is asked to sign in first. */
export const asOperator = (action) => async (event) => {
  event?.preventDefault();
  if (session.role !== "operator") {
    const form = signInForm();
    await ask({ ...form, content: [h("p", "A change needs an operator's token."), form.content] });
  }
  if (session.role === "operator") action();
};
