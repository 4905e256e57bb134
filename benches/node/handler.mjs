// The handler that a user would write without requeue: call the API, and on a failure put the
// message back with a counter and a growing delay.
import http from "node:http";
import { text } from "node:stream/consumers";
import { QueueClient } from "@azure/storage-queue";

const { AzureWebJobsStorage = "", QUEUE = "", TARGET_URL = "", FUNCTIONS_CUSTOMHANDLER_PORT } = process.env;
const queue = new QueueClient(AzureWebJobsStorage, QUEUE);
// node:http costs much less CPU than fetch, so it makes the harder baseline.
const agent = new http.Agent({ keepAlive: true });

/** @typedef {{id: string, attempt: number, payload: string}} Work */

/**
 * @param {Work} work
 * @returns {Promise<boolean>} Whether the API accepted it.
 */
function call({ id, attempt, payload }) {
  const headers = { "content-type": "application/json", "idempotency-key": id, "requeue-attempt": attempt };
  return new Promise((resolve) => {
    const request = http.request(TARGET_URL, { method: "POST", agent, headers, timeout: 30_000 }, (response) => {
      response.resume().on("end", () => resolve((response.statusCode ?? 500) < 300));
    });
    request.on("timeout", () => request.destroy()).on("error", () => resolve(false)).end(payload);
  });
}

/**
 * @param {string} body An invocation.
 * @returns {Promise<string>} The line for its log.
 */
async function invoke(body) {
  const { Data, Metadata } = JSON.parse(body);
  const message = Buffer.from(Data.message, "base64").toString();
  /** @type {Work} */
  const work = JSON.parse(message).retry ?? { id: JSON.parse(Metadata.Id), attempt: 1, payload: message };
  if (await call(work)) return `done ${work.id}`;

  const copy = JSON.stringify({ retry: { ...work, attempt: work.attempt + 1 } });
  const visibilityTimeout = Math.min(5 * 2 ** (work.attempt - 1), 3600);
  await queue.sendMessage(Buffer.from(copy).toString("base64"), { visibilityTimeout, messageTimeToLive: -1 });
  return `retry ${work.id}`;
}

const server = http.createServer(async (request, response) => {
  try {
    const Logs = request.method === "POST" ? [await invoke(await text(request))] : [];
    response.writeHead(200, { "content-type": "application/json" }).end(JSON.stringify({ Logs }));
  } catch {
    response.writeHead(500).end();
  }
});
server.listen(Number(FUNCTIONS_CUSTOMHANDLER_PORT), "127.0.0.1");
