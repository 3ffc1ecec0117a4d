// Uses one Node.js library against the server, as an application would: node libraries.js LIBRARY PORT

import assert from "node:assert/strict";
import { once } from "node:events";

import { RedisStore } from "connect-redis";
import express from "express";
import session from "express-session";
import Redis from "ioredis";
import { createClient } from "redis";

const host = "127.0.0.1";
const port = Number(process.argv[3]);

async function ioredis() {
  const redis = new Redis({ host, port, db: 2, connectionName: "app" });
  await once(redis, "ready");

  const bytes = Buffer.from([0, 255, 13, 10]);
  await redis.setex("bytes", 100, bytes);
  assert.deepEqual(await redis.getexBuffer("bytes", "PERSIST"), bytes);

  const piped = await redis.pipeline().hset("user", { name: "ann" }).hgetall("user").incr("user").exec();
  assert.deepEqual(piped[1], [null, { name: "ann" }]);
  assert.match(piped[2][0].message, /^WRONGTYPE/);
  assert.deepEqual(await redis.multi().incr("a").incrby("b", 2).exec(), [[null, 1], [null, 2]]);

  redis.defineCommand("hit", {
    numberOfKeys: 1,
    lua: "local n = redis.call('INCR', KEYS[1]) redis.call('PEXPIRE', KEYS[1], ARGV[1], 'NX') return n",
  });
  assert.deepEqual([await redis.hit("rate", 60000), await redis.hit("rate", 60000)], [1, 2]);

  const keys = (await redis.scanStream({ count: 2 }).toArray()).flat();
  assert.deepEqual(keys.sort(), ["a", "b", "bytes", "rate", "user"]);

  const other = redis.duplicate();
  const popped = other.blpop("jobs", 0);
  await redis.rpush("jobs", "first");
  assert.deepEqual(await popped, ["jobs", "first"]);

  await other.subscribe("news");
  const message = once(other, "message");
  await redis.publish("news", "hello");
  assert.deepEqual(await message, ["news", "hello"]);
  await Promise.all([redis.quit(), other.quit()]);
}

async function expressSession() {
  const client = await createClient({ socket: { host, port } }).connect();
  const store = new RedisStore({ client });
  const app = express()
    .use(session({ store, secret: "test", resave: false, saveUninitialized: false, cookie: { maxAge: 600_000 } }))
    .get("/visit", (request, response) => response.json((request.session.visits = (request.session.visits ?? 0) + 1)))
    .get("/peek", (request, response) => response.json(request.session.visits ?? 0))
    .get("/logout", (request, response) => request.session.destroy(() => response.json("bye")));
  const site = app.listen(0, host);
  await once(site, "listening");

  let cookie = "";
  async function get(path) {
    const response = await fetch(`http://${host}:${site.address().port}${path}`, { headers: { cookie } });
    cookie = response.headers.get("set-cookie")?.split(";")[0] ?? cookie;
    return response.json();
  }

  assert.deepEqual([await get("/visit"), await get("/visit")], [1, 2]);
  assert.equal(await store.length(), 1);
  const [key] = await client.keys("sess:*");
  await client.expire(key, 100);
  assert.equal(await get("/peek"), 2);
  assert.ok((await client.ttl(key)) > 100, "a request renews the session");
  await client.pExpireAt(key, 1);
  assert.equal(await get("/visit"), 1, "an expired session starts again");
  await get("/logout");
  assert.equal(await client.dbSize(), 0);

  site.close();
  await client.close();
}

await { ioredis, "express-session": expressSession }[process.argv[2]]();
console.log("ok");
