import assert from "node:assert/strict";
import test from "node:test";
import { Job } from "requeue-functions";
import { charge } from "./steps.mjs";

test("an order is charged", async () => {
  await assert.doesNotReject(charge(new Job({ cents: 100 })));
});

test("an order without an amount is parked", async () => {
  await assert.rejects(charge(new Job({ cents: 0 })), { kind: "bad_amount" });
});
