// Formats a payload as indented JSON, text or hex.
"use strict";

/** The maximum number of characters of a payload that are shown. */
const MAX_CHARS = 200_000;

/**
 * Indents JSON without parsing it, because parsing would round large numbers and drop repeated
 * keys.
 * @param {string} json
 */
function indent(json) {
  let depth = 0;
  const line = () => `\n${"  ".repeat(Math.min(depth, 40))}`;
  return json.replace(/"(?:[^"\\]|\\.)*"|[{[]\s*[}\]]|[{}[\],:]|\s+/g, (token) => {
    if (token === "{" || token === "[") depth += 1;
    else if (token === "}" || token === "]") depth -= 1;
    if (["{", "[", ","].includes(token)) return token + line();
    if (["}", "]"].includes(token)) return line() + token;
    return token === ":" ? ": " : token.trim();
  });
}

/** @param {string} text */
function isJson(text) {
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}

/** @param {string} bytes One character for each byte. */
function hexDump(bytes) {
  const lines = [];
  for (let offset = 0; offset < Math.min(bytes.length, MAX_CHARS / 3); offset += 16) {
    const pairs = [...bytes.slice(offset, offset + 16)].map((byte) =>
      byte.charCodeAt(0).toString(16).padStart(2, "0"),
    );
    lines.push(`${offset.toString(16).padStart(5, "0")}  ${pairs.join(" ")}`);
  }
  return lines.join("\n");
}

/**
 * @param {Message} message
 * @returns {{format: string, text: string}}
 */
function formatPayload({ payload, payloadBase64, payloadBlob }) {
  const truncated = "\n… truncated; use `requeue poison export` for the full payload";
  if (payloadBase64 !== undefined) {
    const bytes = atob(payloadBase64);
    return {
      format: `hex, ${counted(bytes.length, "byte")}`,
      text: hexDump(bytes) + (bytes.length > MAX_CHARS / 3 ? truncated : ""),
    };
  }
  if (payload === undefined)
    return { format: "", text: payloadBlob ? "Loading from its blob…" : "Its blob is gone." };
  if (payload.length > MAX_CHARS)
    return { format: "text", text: payload.slice(0, MAX_CHARS) + truncated };
  return isJson(payload)
    ? { format: "JSON", text: indent(payload) }
    : { format: payload ? "text" : "empty", text: payload };
}

/** @param {Message} message */
function preview({ payload, payloadBase64, payloadBlob }) {
  if (payload !== undefined) return payload.slice(0, 200) || "(empty)";
  if (payloadBase64 !== undefined) return "(binary)";
  return payloadBlob ? "(large, in a blob)" : "(its blob is gone)";
}
