import { Permanent } from "requeue-functions";

/** @param {import("requeue-functions").Job} job */
export async function charge(job) {
  /** @type {{ cents: number }} */
  const order = job.json(); // Invalid JSON is parked at once.
  if (!(order.cents > 0)) throw new Permanent("bad_amount"); // Any other error is retried.
  console.log("charging", order.cents, "with the idempotency key", job.id);
}
