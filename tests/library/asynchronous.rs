//! The async socket, on the `tokio-uring` runtime.

use std::future::poll_fn;
use std::io::ErrorKind;
use std::pin::pin;
use std::rc::Rc;
use std::task::Poll;

use mpmosh::multipath::Change;
use mpmosh::{AsyncSocket, Delivery};
use mpmosh_testbed::WAIT_TIMEOUT;
use tokio::task::yield_now;
use tokio::time::timeout;

use crate::{error_kind, pair};

/// Runs `test` with a listener and its client.
fn run(test: impl AsyncFnOnce(AsyncSocket, AsyncSocket)) {
    let (server, client) = pair();
    let test = test(AsyncSocket::new(server), AsyncSocket::new(client));
    tokio_uring::start(async { timeout(WAIT_TIMEOUT, test).await.unwrap() });
}

/// Polls `future` once, and drops it.
async fn poll_once<T>(future: impl Future<Output = T>) -> Poll<T> {
    let mut future = pin!(future);
    poll_fn(|context| Poll::Ready(future.as_mut().poll(context))).await
}

#[test]
#[ignore = "needs io_uring"]
fn one_task_echoes_to_another() {
    run(async |server, client| {
        tokio_uring::spawn(async move {
            while let Ok(payload) = server.recv().await {
                server.send(&payload, Delivery::Urgent).await.unwrap();
            }
        });
        client.wait_for_peer().await.unwrap();
        assert_eq!(client.next_event().await.unwrap().change, Change::Added);
        for number in 0..200 {
            client.send(&[number], Delivery::Urgent).await.unwrap();
            assert_eq!(client.recv().await.unwrap(), [number]);
        }
    });
}

#[test]
#[ignore = "needs io_uring"]
fn a_receive_that_is_cancelled_after_its_payload_came_loses_nothing() {
    run(async |server, client| {
        let mut cancelled = Box::pin(server.recv());
        assert!(poll_once(&mut cancelled).await.is_pending());
        for payload in [b"one", b"two"] {
            client.send(payload, Delivery::Urgent).await.unwrap();
        }
        assert_eq!(server.recv().await.unwrap(), b"one");
        drop(cancelled);
        assert_eq!(server.recv().await.unwrap(), b"two");
    });
}

#[test]
#[ignore = "needs io_uring"]
fn closing_wakes_every_task() {
    run(async |server, _client| {
        let server = Rc::new(server);
        let tasks = [(); 3].map(|()| {
            let server = Rc::clone(&server);
            tokio_uring::spawn(async move { server.recv().await })
        });
        yield_now().await;
        server.get_ref().close();
        for task in tasks {
            assert_eq!(
                error_kind(task.await.unwrap()),
                ErrorKind::ConnectionAborted
            );
        }
    });
}

#[test]
fn its_futures_can_move_between_threads_and_do_nothing_until_polled() {
    fn discard(_: impl Future + Send) {}

    let (server, client) = pair();
    let client = AsyncSocket::new(client);
    discard(client.recv());
    discard(client.send(b"never", Delivery::Urgent));
    client.get_ref().send(b"first", Delivery::Urgent).unwrap();
    assert_eq!(server.recv_timeout(WAIT_TIMEOUT).unwrap(), b"first");
}
