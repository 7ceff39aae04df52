import { expect, test } from "vitest";
import { maskSecrets, secretsIn } from "../../protocol/text/secrets.ts";

test.for([
  [{ DATA: "/srv/app/data", TLS_KEY_FILE: "./server.pem" }, "no /srv/app/data or ./server.pem"],
  [{ API: "https://api.example.com", HOST: "10.20.30.40" }, "https://api.example.com 10.20.30.40"],
  [{ PASSWORD: "swordfish" }, "not swordfish", "not ${PASSWORD}"],
  [{ DB: "postgres://ann:p%40ssword@db/x" }, "ann, p@ssword", "ann, ${DB}"],
  [{ Authorization: "Bearer abc123" }, "bad abc123", "bad ${Authorization}"],
  [{ PEM: "MIIEvQIBADAN\nBgkqhkiG9w0B" }, '"MIIEvQIBADAN\\nBgkqhkiG9w0B"', '"${PEM}"'],
])("of %j only what may be a secret is masked", ([values, text, masked = text]) => {
  expect(maskSecrets(text, secretsIn(values))).toBe(masked);
});
