// An independent OAuth 2 server, with an API at /orders that accepts only its tokens.
// Usage: node server.mjs CLIENT_SECRET

import { once } from "node:events";
import { createServer } from "node:http";

import Provider from "oidc-provider";

const server = createServer().listen(0, "127.0.0.1");
await once(server, "listening");
const origin = `http://127.0.0.1:${server.address().port}`;

const client = (client_id, token_endpoint_auth_method) => ({
  client_id,
  client_secret: process.argv[2],
  token_endpoint_auth_method,
  grant_types: ["client_credentials"],
  redirect_uris: [],
  response_types: [],
});
const provider = new Provider(origin, {
  clients: [client("shop:body", "client_secret_post"), client("shop:basic", "client_secret_basic")],
  features: { clientCredentials: { enabled: true } },
  scopes: ["orders.read", "orders.write"],
  ttl: { ClientCredentials: 600 },
});
provider.on("grant.success", ({ oidc, headers }) => {
  console.log(`issued to ${oidc.client.clientId} in ${headers.authorization ? "basic" : "body"}`);
});

const authorize = provider.callback();
server.on("request", async (request, response) => {
  if (request.url !== "/orders") {
    return authorize(request, response);
  }
  const bearer = request.headers.authorization?.replace("Bearer ", "");
  const token = await provider.ClientCredentials.find(bearer);
  response.statusCode = token?.scope === "orders.read orders.write" ? 204 : 401;
  response.end();
});
console.log(`listening on ${origin}`);
