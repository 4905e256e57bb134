// Keeps the function, the view and the filters in the URL's fragment, which no server sees or logs.
"use strict";

function writeAddress() {
  const { name, showsKeys, key, cause, search } = state;
  const view = showsKeys ? "keys" : state.view;
  history.replaceState(null, "", `#${toQuery({ function: name, view, key, ...cause, search })}`);
}

/** @returns {(Scope & Filter) | undefined} Nothing, unless the URL names one of the functions. */
function readAddress() {
  const values = Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
  const { kind, reason, search = "" } = values;
  const status = statusOf(values.function);
  if (!status) return undefined;
  const view = VIEWS.find((it) => it === values.view) ?? firstView(status);
  const cause = kind ? { kind, reason, state: values.state } : undefined;
  const showsKeys = values.view === "keys" && hasKeys(status);
  return { name: status.name, view, showsKeys, key: values.key === "" ? null : values.key, cause, search };
}
