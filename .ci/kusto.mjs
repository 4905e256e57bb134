// Parses each Kusto query in the manual, and resolves its names against Application Insights' tables.
import { readdirSync, readFileSync } from "node:fs";
import "@kusto/language-service-next/bridge.js";
import "@kusto/language-service-next";

const { GlobalState, KustoCode, Symbols } = Kusto.Language;

const COMMON = "timestamp: datetime, customDimensions: dynamic, operation_Id: string";
const COLUMNS = {
  traces: "message: string, severityLevel: int",
  exceptions: "outerMessage: string, innermostMessage: string, severityLevel: int",
  requests: "name: string, duration: real",
  customMetrics: "name: string, value: real",
};
const tables = Object.entries(COLUMNS).flatMap(
  ([name, own]) => Symbols.TableSymbol.From(`(${COMMON}, ${own})`)?.WithName(name) ?? [],
);
const globals = GlobalState.Default?.WithDatabase(new Symbols.DatabaseSymbol.ctor("app", tables));

/**
 * @param {string} query
 * @returns {string[]}
 */
function errors(query) {
  const found = KustoCode.ParseAndAnalyze(query, globals)?.GetDiagnostics();
  if (!found) throw new Error("the Kusto parser gave no result");
  return Array.from({ length: found.Count }, (_, index) => String(found.getItem(index).Message));
}

if (errors("traces | summarize count() by kind = message").length === 0 || errors("traces | where mesage == ''").length === 0) {
  throw new Error("the Kusto parser accepts queries that are wrong");
}

const docs = new URL("../docs/", import.meta.url);
let checked = 0;
for (const page of readdirSync(docs, { recursive: true, encoding: "utf8" }).filter((name) => name.endsWith(".md"))) {
  for (const [, query] of readFileSync(new URL(page, docs), "utf8").matchAll(/```kusto\r?\n([^]*?)```/g)) {
    checked += 1;
    for (const error of errors(query)) {
      console.error(`docs/${page}: ${error}\n${query}`);
      process.exitCode = 1;
    }
  }
}
if (checked === 0) throw new Error("the manual has no Kusto query");
console.log(`Checked ${checked} Kusto queries.`);
