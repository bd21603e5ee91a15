//! FMA7 against literal octets. Station 1 is the client and station 2 the server.

mod connection;
mod crl;
mod services;

use fieldring_fma7::*;

const SECOND: u64 = 1_000_000_000;
/// The Initiate PDU of a client that uses every service.
const INITIATE: &str = "c200 83 0130 11ff 26 7e0000000000";

fn octets(text: &str) -> Vec<u8> {
    hex::decode(text.replace(' ', "")).unwrap()
}

/// A station with one variable that can be set, and a very long list of members.
#[derive(Default)]
struct Station {
    retries: u8,
}

impl Stations for Station {
    fn read_value(&mut self, _: u8, variable: Variable) -> Result<Octets, Error> {
        match variable {
            Variable::MAX_RETRY_LIMIT => Ok(Octets::from_iter([self.retries])),
            Variable::LAS => Ok([254].into_iter().chain(1..=254).collect()),
            _ => Err(Error::NON_EXISTENT),
        }
    }

    fn set_value(&mut self, _: u8, _: Variable, value: &[u8]) -> Result<(), Error> {
        [self.retries] = value.try_into().map_err(|_| Error::TYPE_CONFLICT)?;
        Ok(())
    }

    fn lsap_status(&mut self, _: u8, lsap: u8) -> Option<LsapStatus> {
        (lsap == 1).then_some(LsapStatus {
            sda: Activation::Both,
            ..LsapStatus::default()
        })
    }

    fn ident(&mut self, _: u8, instance: Instance) -> Option<Ident> {
        let mut ident = Ident::default();
        ident.vendor.push_str("AB");
        ident.software.push_str("0123456789abcde");
        (instance == Instance::STATION).then_some(ident)
    }
}

/// One station's manager, spoken to in hex.
struct End {
    manager: Manager,
    station: Station,
    route: (u8, u8),
    now: u64,
}

impl End {
    fn new(route: (u8, u8), crl: Crl, permitted: Services) -> Self {
        Self {
            manager: Manager::new(&[route.1], crl, permitted, 7),
            station: Station::default(),
            route,
            now: 0,
        }
    }

    fn server() -> Self {
        Self::new((1, 2), Crl::open_to_all(Services::ALL), Services::ALL)
    }

    /// A server with connection 7 open.
    fn connected_server() -> Self {
        let mut server = Self::server();
        server.exchange(&format!("0101 0007 {INITIATE}"), &["0182 0007 c200 10"]);
        server
    }

    /// A client that has called, on connection 7.
    fn calling(context: Context) -> (Self, Reference) {
        let mut client = Self::new((2, 1), Crl::open_to_all(Services::ALL), Services::ALL);
        let reference = client.manager.initiate(0, (1, 2), context).unwrap();
        (client, reference)
    }

    fn connected_client(context: Context) -> (Self, Reference) {
        let (mut client, reference) = Self::calling(context);
        client.manager.poll_transmit(|_| true);
        client.exchange("0182 0007 c200 10", &[]);
        assert_eq!(
            client.manager.poll_outcome(reference),
            Some(Ok(Response::Done))
        );
        (client, reference)
    }

    #[track_caller]
    fn sends(&mut self, expected: &[&str]) {
        let mut sent = Vec::new();
        self.manager.poll_transmit(|transmit| {
            sent.push(hex::encode(&transmit.message));
            true
        });
        assert_eq!(
            sent,
            expected
                .iter()
                .map(|text| text.replace(' ', ""))
                .collect::<Vec<_>>()
        );
    }

    #[track_caller]
    fn exchange(&mut self, message: &str, answers: &[&str]) {
        self.manager
            .handle_message(self.now, self.route, &octets(message), &mut self.station);
        self.sends(answers);
    }

    /// A request PDU on connection 7, and the PDU that must answer it.
    #[track_caller]
    fn serves(&mut self, request: &str, response: &str) {
        self.exchange(
            &format!("0103 0007 {request}"),
            &[&format!("0184 0007 {response}")],
        );
    }

    fn local(&mut self, requests: &[Request]) -> Result<Response, Error> {
        self.manager.local(2, requests, &mut self.station)
    }
}
