import js from "@eslint/js";
import globals from "globals";
import typescript from "typescript-eslint";

export default [
  { ignores: ["**/dist", ".ci/conda", ".ci/venv"] },
  js.configs.recommended,
  ...typescript.configs.strict.map((config) => ({ ...config, files: ["**/*.{ts,mts}"] })),
  { files: ["**/*.mjs"], languageOptions: { globals: globals.node } },
  { files: [".ci/kusto.mjs"], languageOptions: { globals: { Kusto: "readonly" } } },
  { files: ["tests/browser/*.mjs"], languageOptions: { globals: globals.browser } },
  {
    // These scripts share one scope, which only the type checker sees whole.
    files: ["src/**/*.js"],
    languageOptions: { sourceType: "script" },
    rules: { "no-undef": "off", "no-unused-vars": ["error", { vars: "local" }] },
  },
];
