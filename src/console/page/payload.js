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

/** @param {Uint8Array} bytes */
function hexDump(bytes) {
  const lines = [];
  for (let offset = 0; offset < bytes.length; offset += 16) {
    const row = [...bytes.slice(offset, offset + 16)];
    const pairs = row.map((byte) => byte.toString(16).padStart(2, "0"));
    lines.push(`${offset.toString(16).padStart(5, "0")}  ${pairs.join(" ")}`);
  }
  return lines.join("\n");
}

/**
 * Returns the payload's size, and up to `limit` of its first bytes.
 * @param {Message} message
 * @param {number} limit
 */
function payloadBytes({ payload = "", payloadBase64 }, limit) {
  if (payloadBase64 === undefined) {
    const bytes = new TextEncoder().encode(payload);
    return { size: bytes.length, bytes: bytes.slice(0, limit) };
  }
  const binary = atob(payloadBase64);
  const bytes = Uint8Array.from(binary.slice(0, limit), (byte) => byte.charCodeAt(0));
  return { size: binary.length, bytes };
}

/**
 * Returns at least the first `limit` characters of the payload, unless it is binary or not there.
 * @param {Message} message
 * @param {number} limit
 */
function payloadText(message, limit) {
  if (!message.charset) return message.payload;
  return new TextDecoder(message.charset).decode(payloadBytes(message, 4 * limit).bytes);
}

/** @param {Message} message */
const hasPayload = ({ payload, payloadBase64 }) => (payload ?? payloadBase64) !== undefined;

/**
 * @param {Message} message
 * @param {boolean} asHex
 * @returns {{format: string, text: string}}
 */
function formatPayload(message, asHex) {
  if (!hasPayload(message)) {
    const text = message.payloadBlob ? "Loading from its blob…" : "Its blob is gone.";
    return { format: "", text };
  }
  const truncated = "\n… truncated; use `requeue poison export` for the full payload";
  const text = asHex ? undefined : payloadText(message, MAX_CHARS);
  if (text === undefined) {
    const { size, bytes } = payloadBytes(message, MAX_CHARS / 4);
    const rest = size > bytes.length ? truncated : "";
    return { format: `hex, ${counted(size, "byte")}`, text: hexDump(bytes) + rest };
  }
  const charset = message.charset ? `, read as ${message.charset}` : "";
  if (text.length > MAX_CHARS)
    return { format: `text${charset}`, text: text.slice(0, MAX_CHARS) + truncated };
  return isJson(text)
    ? { format: `JSON${charset}`, text: indent(text) }
    : { format: text ? `text${charset}` : "empty", text };
}

/** @param {Message} message */
function preview(message) {
  if (!hasPayload(message))
    return message.payloadBlob ? "(large, in a blob)" : "(its blob is gone)";
  const text = payloadText(message, 200);
  return text === undefined ? "(binary)" : text.slice(0, 200) || "(empty)";
}
