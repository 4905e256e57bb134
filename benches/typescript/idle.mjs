// A step that does nothing. The benchmark reads the file that it writes, to call it directly.
import { writeFileSync } from "node:fs";
import { App } from "requeue-functions";

writeFileSync("address", `${process.env.PORT} ${process.env.REQUEUE_SECRET}`);
new App().step("ProcessQueue", (job) => void job.json()).run();
