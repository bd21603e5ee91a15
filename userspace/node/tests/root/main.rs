//! The engine thread does not touch the heap in steady state, on real links.

#![allow(unsafe_code)]

mod mechatrolink;
mod rapienet;

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use fieldring_flnet::service::{Request, Service};
use fieldring_flnet::{Message, Span};
use fieldring_link::netns::Pair;
use fieldring_node::capture::Capture;
use fieldring_node::{Config, Node};
use fieldring_shm::control::{Connection, SendRequest, Write};
use fieldring_shm::{Area, Client};
use serde_json::json;

/// Allocations and releases on threads named `engine`.
static ON_ENGINES: AtomicU64 = AtomicU64::new(0);

struct Counting;

fn count() {
    let mut name = [0u8; 16];
    // SAFETY: PR_GET_NAME writes at most 16 bytes.
    unsafe { nix::libc::prctl(nix::libc::PR_GET_NAME, name.as_mut_ptr()) };
    ON_ENGINES.fetch_add(name.starts_with(b"engine\0").into(), Relaxed);
}

// SAFETY: every call goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count();
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        count();
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn wait_for(mut condition: impl FnMut() -> bool) {
    let began = Instant::now();
    while !condition() {
        assert!(began.elapsed() < Duration::from_secs(60));
        std::thread::sleep(Duration::from_millis(10));
    }
}

#[test]
fn the_engine_does_not_allocate_while_it_runs_a_ring_and_serves_clients() {
    // One test for all protocols, since the count is the whole process's.
    mechatrolink::neither_role_allocates();
    rapienet::neither_type_21_nor_fma7_allocates();
    let pair = Pair::new("heap").unwrap();
    let name = |link: &str| format!("heap-{}-{link}", std::process::id());
    let nodes = [(&pair.a, "xdp", "1-7/2"), (&pair.b, "udp", "2-8/2")].map(|(namespace, link, nodes)| {
        let text = format!(
            "name = '{}'\ninterface = 'eth0'\nlink = '{link}'\npoll = 'sleep'\n\
             [flnet]\nadd_addresses = true\nallow_remote_writes = true\ntoken_watchdog_ms = 200\n\
             [[flnet.station]]\nnode = '{nodes}'\narea2 = {{ words = 700 }}\narea3 = {{ words = 700 }}",
            name(link)
        );
        let config = Config::parse("heap.toml".as_ref(), &text).unwrap();
        namespace.run(|| Node::start(&config)).unwrap().unwrap()
    });
    let ring = || nodes[0].status().unwrap().flnet.unwrap();
    wait_for(|| ring().members.len() == 8);
    let before = ON_ENGINES.load(Relaxed);

    let client = Client::attach(name("xdp").as_str()).unwrap();
    let send = |to, message: Message| {
        let mut request = SendRequest::new(to, message.tcd, message.data.to_vec());
        request.size = message.size;
        client.send(request).unwrap()
    };
    let _capture = Capture::start(&name("xdp")).unwrap();
    let _listener = client.listen(None).unwrap();
    for to in [2, 3] {
        send(to, Message::new(10_000, &[1; 1024]).unwrap());
        for request in [
            Request::Echo(&[2; 1024]),
            Request::ReadWords(0, 512),
            Request::Plain(Service::ReadLog),
            Request::Plain(Service::Profile),
        ] {
            assert_eq!(send(to, request.encode().unwrap()).result, 0);
        }
    }
    client
        .write(vec![Write::new(Area::Two, 0, vec![3; 700])])
        .unwrap();
    drop(client.claim(5, Duration::from_millis(1)).unwrap());
    Connection::open(&name("xdp"))
        .unwrap()
        .call::<()>(&json!({"op": "lose_token"}))
        .unwrap();
    let cycles = ring().cycles;
    wait_for(|| {
        ring().cycles > cycles + 500
            && nodes[1]
                .status()
                .unwrap()
                .flnet
                .unwrap()
                .totals
                .tokens_reissued
                > 0
    });
    assert_eq!(ON_ENGINES.load(Relaxed) - before, 0);

    // New areas do need memory, which shows that the count works.
    send(
        3,
        Request::WriteArea3(Span::new(50_000, 9)).encode().unwrap(),
    );
    wait_for(|| ON_ENGINES.load(Relaxed) > before);
}
