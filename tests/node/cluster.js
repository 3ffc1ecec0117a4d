// Uses ioredis's cluster client against the server, as an application would: node cluster.js PORT

import assert from "node:assert/strict";
import { once } from "node:events";

import { Cluster } from "ioredis";

const seed = { host: "127.0.0.1", port: Number(process.argv[2]) };
const cluster = new Cluster([seed], { scaleReads: "all" });
await once(cluster, "ready");
assert.deepEqual(cluster.nodes("master").map((node) => node.options.port), [seed.port]);

const names = Array.from({ length: 100 }, (_, n) => `k${n}`);
await Promise.all(names.map((name) => cluster.setex(name, 100, name)));
assert.deepEqual(await Promise.all(names.map((name) => cluster.get(name))), names);
assert.deepEqual(await cluster.pipeline().get("k1").get("k2").exec(), [[null, "k1"], [null, "k2"]]);
assert.deepEqual(await cluster.multi().incr("{user}a").incrby("{user}b", 2).exec(), [[null, 1], [null, 2]]);

cluster.defineCommand("hit", { numberOfKeys: 1, lua: "return redis.call('INCR', KEYS[1])" });
assert.deepEqual([await cluster.hit("rate"), await cluster.hit("rate")], [1, 2]);

const listener = new Cluster([seed]);
await listener.subscribe("news");
const message = once(listener, "message");
await cluster.publish("news", "hello");
assert.deepEqual(await message, ["news", "hello"]);

await Promise.all([cluster.quit(), listener.quit()]);
console.log("ok");
