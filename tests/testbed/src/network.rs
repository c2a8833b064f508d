//! A client and a server, joined by links and by nothing else.

use std::net::IpAddr;
use std::path::Path;

use crate::link::{CLIENT, PUBLIC, SERVER, Subnet};
use crate::{Family, Host, Link, Sshd};

/// Links use the lower halves of the IPv4 ranges. The upper halves are free for tests.
const MAX_LINKS: usize = 8;

/// The IP versions that a link carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Families {
    /// IPv4 alone.
    V4,
    /// IPv6 alone.
    V6,
    /// IPv4 and IPv6.
    Both,
}

impl Families {
    /// The versions, IPv4 first.
    pub fn iter(self) -> impl Iterator<Item = Family> {
        let v4 = (self != Self::V6).then_some(Family::V4);
        let v6 = (self != Self::V4).then_some(Family::V6);
        v4.into_iter().chain(v6)
    }
}

/// The shape of a [`Network`]. It has two IPv4 links unless told otherwise.
#[derive(Clone, Debug)]
pub struct Topology {
    routing: Routing,
    links: Vec<Families>,
    server_nat: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Routing {
    Parallel,
    Laptop,
}

impl Topology {
    /// The server has an address on each link, which only that link leads to.
    pub fn parallel() -> Self {
        Self {
            routing: Routing::Parallel,
            links: vec![Families::V4; 2],
            server_nat: false,
        }
    }

    /// The server has one address in each family. The client has a default route on each link, of
    /// which link 0's has the lowest metric, and no policy rules.
    pub fn laptop() -> Self {
        Self {
            routing: Routing::Laptop,
            ..Self::parallel()
        }
    }

    /// Replaces the links: one for each entry, with those IP versions.
    pub fn links(self, links: &[Families]) -> Self {
        Self {
            links: links.to_vec(),
            ..self
        }
    }

    /// The server is reached over IPv4 only at addresses that are on none of its interfaces.
    pub fn server_behind_nat(self) -> Self {
        Self {
            server_nat: true,
            ..self
        }
    }
}

/// Two hosts and their links. On the client, the name `server` stands for
/// [`Network::login_address`] in each family of link 0.
pub struct Network {
    /// The host called `client`.
    pub client: Host,
    /// The host called `server`.
    pub server: Host,
    links: Vec<Link>,
    topology: Topology,
}

impl Network {
    /// Builds the network. Needs root.
    pub fn new(topology: Topology) -> Self {
        let (client, server) = (Host::new("client"), Host::new("server"));
        let mut net = Self {
            client,
            server,
            links: Vec::new(),
            topology: topology.clone(),
        };
        if topology.routing == Routing::Laptop {
            net.server.add_interface("service", &[]);
        }
        for &families in &topology.links {
            net.add_link(families);
        }
        let addresses = net
            .link(0)
            .families()
            .iter()
            .map(|family| net.login_address(0, family));
        net.client
            .add_name("server", &addresses.collect::<Vec<_>>());
        net.client.wait_for_network();
        net.server.wait_for_network();
        net
    }

    /// Installs programs on both hosts: usually [`programs!`](crate::programs).
    pub fn install(&self, programs: impl IntoIterator<Item = impl AsRef<Path>>) {
        for program in programs {
            self.client.install(&program);
            self.server.install(&program);
        }
    }

    /// Starts an [`Sshd`] with the default settings.
    pub fn start_sshd(&self) {
        Sshd::default().start(self);
    }

    /// The link with this number.
    pub fn link(&self, index: usize) -> &Link {
        &self.links[index]
    }

    /// Every link.
    pub fn links(&self) -> &[Link] {
        &self.links
    }

    /// The address at which the client reaches the server over a link.
    pub fn login_address(&self, link: usize, family: Family) -> IpAddr {
        let translated = self.topology.server_nat && family == Family::V4;
        self.link(link)
            .server
            .address(family, if translated { PUBLIC } else { SERVER })
    }

    /// Adds a link, with its addresses and routes.
    pub fn add_link(&mut self, families: Families) -> &Link {
        let index = self.links.len();
        assert!(index < MAX_LINKS, "too many links");
        let (server, server_interface) = match self.topology.routing {
            Routing::Parallel => (Subnet::server(index as u8), format!("eth{index}")),
            Routing::Laptop => (Subnet::server(0), "service".into()),
        };
        let link = Link::new(index as u8, families, server, [&self.client, &self.server]);
        if self.topology.server_nat {
            link.add_server_nat();
        }
        let mut script = format!("ip link set eth{index} up\n");
        for family in families.iter() {
            script += &format!(
                "ip address replace {} dev {server_interface}\n",
                server.cidr(family, SERVER)
            );
            script += &format!(
                "ip route add {} dev eth{index}\n",
                link.client.cidr(family, 0)
            );
        }
        self.server.sh(&script);
        self.links.push(link);
        self.plug(index);
        self.link(index)
    }

    /// Makes every link silently drop packets longer than `max_len` bytes, which is at least 1000.
    /// TCP is told to start with small segments, or ssh could not log in.
    pub fn limit_packets(&self, max_len: usize) {
        for host in [&self.client, &self.server] {
            host.sh("cd /proc/sys/net/ipv4; echo 2 >tcp_mtu_probing; echo 900 >tcp_base_mss");
        }
        for link in &self.links {
            link.set(|faults| faults.max_len = Some(max_len));
        }
    }

    /// Takes the client's end of a link down, with its addresses and routes.
    pub fn unplug(&self, link: usize) {
        self.client.sh(&format!(
            "ip address flush dev eth{link}; ip link set eth{link} down"
        ));
    }

    /// Undoes [`Network::unplug`].
    pub fn plug(&self, link: usize) {
        self.configure_client(link, CLIENT);
    }

    /// Replaces the client's addresses on a link with others that end in `host`, from 3 to 13.
    pub fn renumber(&self, link: usize, host: u8) {
        self.client.sh(&format!("ip address flush dev eth{link}"));
        self.configure_client(link, host);
    }

    fn configure_client(&self, index: usize, host: u8) {
        let link = self.link(index);
        let metric = 100 * (index + 1);
        let mut script = format!("ip link set eth{index} up\n");
        for family in link.families().iter() {
            let destination = match (self.topology.routing, family) {
                (Routing::Parallel, _) => link.server.cidr(family, 0),
                (Routing::Laptop, Family::V4) => "0.0.0.0/0".into(),
                (Routing::Laptop, Family::V6) => "::/0".into(),
            };
            script += &format!(
                "ip address add {} dev eth{index}\n",
                link.client.cidr(family, host)
            );
            script += &format!("ip route replace {destination} dev eth{index} metric {metric}\n");
        }
        self.client.sh(&script);
    }
}
