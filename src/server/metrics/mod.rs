//! The HTTP endpoints on `metrics-port`: `/metrics` for Prometheus and `/healthz` for probes.
//!
//! They run on threads of their own and ask the cores through an ordinary task, so an answer proves that every
//! shard is serving.

mod exposition;
mod http;

use super::listen::Listener;
use crate::commands::admin::info;
use crate::cores::{Gates, spawn_thread};
use crate::runtime::{Ctx, Shared};
use http::Response;
use std::io;
use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

/// So that one slow peer does not fail a probe.
const THREADS_PER_ADDRESS: usize = 4;
const CORE_PATIENCE: Duration = Duration::from_secs(5);

pub fn start(shared: &Arc<Shared>, listeners: Vec<Listener>) -> io::Result<()> {
    for listener in listeners {
        listener.socket.set_nonblocking(false)?;
        let listener = Arc::new(TcpListener::from(listener.socket));
        for _ in 0..THREADS_PER_ADDRESS {
            let (shared, listener) = (shared.clone(), listener.clone());
            spawn_thread("metrics", move || http::serve(&listener, |path| route(&shared, path)));
        }
    }
    Ok(())
}

fn route(shared: &Shared, path: &str) -> Response {
    let body = match path {
        "/healthz" if shared.gates.get().contains(Gates::LOADING) => Err("loading"),
        "/healthz" => ask_cores(shared, |_| "ok\n".into()),
        "/metrics" => ask_cores(shared, |ctx| info::report(ctx, [&b"all"[..]].into_iter()))
            .map(|info| exposition::render(&info, &shared.stats.expiry_lag_ms())),
        _ => return Response::plain("404 Not Found"),
    };
    match body {
        Ok(body) => Response { status: "200 OK", body },
        Err(reason) => Response { status: "503 Service Unavailable", body: format!("{reason}\n") },
    }
}

fn ask_cores(shared: &Shared, question: fn(&mut Ctx) -> String) -> Result<String, &'static str> {
    if shared.gates.get().contains(Gates::BUSY) {
        return Err("busy running a script");
    }
    let (sender, receiver) = crossbeam_channel::bounded(1);
    shared.spawn(shared.placement.all(), move |ctx| drop(sender.send(question(ctx))));
    receiver.recv_timeout(CORE_PATIENCE).map_err(|_| "a core does not answer")
}
