import { App, type Job, Permanent } from "requeue-functions";

function charge(job: Job): void {
  const order = job.json<{ cents: number }>(); // Invalid JSON is parked at once.
  if (!(order.cents > 0)) throw new Permanent("bad_amount"); // Any other error is retried.
  console.log("charging", order.cents, "with the idempotency key", job.id);
}

new App().step("ProcessQueue", charge).run();
