import { App } from "requeue-functions";
import { charge } from "./steps.mjs";

new App().step("ProcessQueue", charge).run();
