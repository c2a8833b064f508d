//! The epoll and kqueue backend of mpmosh.
