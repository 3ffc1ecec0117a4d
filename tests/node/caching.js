// Uses node-redis's client-side cache against the server: node caching.js PORT

import assert from "node:assert/strict";
import { once } from "node:events";

import { BasicClientSideCache, createClient } from "redis";

const socket = { host: "127.0.0.1", port: Number(process.argv[2]) };
const cache = new BasicClientSideCache();
const reader = await createClient({ socket, RESP: 3, clientSideCache: cache }).connect();
const writer = await createClient({ socket }).connect();

await writer.set("page", "old");
assert.deepEqual([await reader.get("page"), await reader.get("page")], ["old", "old"]);
assert.equal(cache.stats().hitCount, 1);

await Promise.all([once(cache, "invalidate"), writer.set("page", "new")]);
assert.equal(await reader.get("page"), "new");

await writer.pExpire("page", 500);
await reader.ping();
const expired = once(cache, "invalidate");
if ((await reader.get("page")) === "new") await expired;
assert.equal(await reader.get("page"), null);

await Promise.all([reader.close(), writer.close()]);
console.log("ok");
