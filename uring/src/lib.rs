//! The io_uring backend of mpmosh.
