//! Reading a pty that another thread floods. The plain reader blocks.

use std::io::{Read, Write};
use std::thread;

use criterion::Throughput;
use mpmosh::backend::{Backend, Event, Token};
use rustix::fs::{OFlags, fcntl_setfl};

use super::pty::raw_pty;
use super::{Case, Round, cpu_time};

const LEN: usize = 1 << 20;

pub fn case() -> Case {
    Case {
        group: "pty-flood".into(),
        parameter: LEN,
        amount: Throughput::Bytes(LEN as u64),
        set_up: Box::new(set_up),
    }
}

fn set_up(backend: Option<Box<dyn Backend>>) -> Round {
    let (mut master, mut slave) = raw_pty();
    let mut read: Box<dyn FnMut() -> usize> = match backend {
        None => {
            let mut buffer = vec![0; 16 * 1024];
            Box::new(move || master.read(&mut buffer).unwrap())
        }
        Some(mut backend) => {
            fcntl_setfl(&master, OFlags::NONBLOCK).unwrap();
            backend.add_stream(master.into(), Token(0)).unwrap();
            Box::new(move || {
                backend.wait(None).unwrap();
                let mut len = 0;
                while let Some((_, Event::Read(bytes))) = backend.next_event() {
                    len += bytes.len();
                }
                len
            })
        }
    };
    let flood = vec![b'x'; LEN];
    Box::new(move || {
        thread::scope(|scope| {
            scope.spawn(|| slave.write_all(&flood).unwrap());
            cpu_time(|| {
                let mut missing = LEN;
                while missing > 0 {
                    missing -= read();
                }
            })
        })
    })
}
