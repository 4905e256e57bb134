// The step of the package in scripts/packages.sh.
import assert from "node:assert";
import { Retry } from "requeue-functions";

export async function charge(job) {
  assert(process.execPath.includes("/requeue-runtime/"));
  const response = await fetch(process.env.API_URL, { method: "POST", body: job.payload });
  if (!response.ok) throw new Retry(`http_${response.status}`);
}
