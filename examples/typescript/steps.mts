import { type Job, Permanent } from "requeue-functions";

export async function charge(job: Job): Promise<void> {
  const order = job.json<{ cents: number }>(); // Invalid JSON is parked at once.
  if (!(order.cents > 0)) throw new Permanent("bad_amount"); // Any other error is retried.
  console.log("charging", order.cents, "with the idempotency key", job.id);
}
