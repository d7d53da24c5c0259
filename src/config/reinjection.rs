//! Which mail comes to us twice, because a pipe filter hands it back to Postfix's `sendmail` command.
//!
//! Such mail is sealed on its first pass. Other mail must not be, since nothing would remove the seal.

use super::postfix::PostfixSettings;
use super::sections::MilterSection;
use super::values::Listen;

/// The MTA's ports whose mail is re-injected.
#[derive(Debug, Default, PartialEq)]
pub struct Reinjection {
    ports: Vec<u16>,
}

impl Reinjection {
    pub fn of(milter: &MilterSection, postfix: Option<&PostfixSettings>) -> Self {
        let ports = match (&milter.reinjected_ports, postfix) {
            (Some(ports), _) => ports.clone(),
            (None, Some(postfix)) if sendmail_command_calls(postfix, &milter.listen) => piped_ports(postfix),
            (None, _) => Vec::new(),
        };
        Self { ports }
    }

    pub fn is_in_use(&self) -> bool {
        !self.ports.is_empty()
    }

    pub fn covers(&self, port: u16) -> bool {
        self.ports.contains(&port)
    }
}

fn sendmail_command_calls(postfix: &PostfixSettings, listen: &Listen) -> bool {
    !postfix.pickup_skips_milters() && postfix.local_milters().iter().any(|milter| milter.is_at(listen))
}

/// A port that two services share, on different addresses, counts only if both have the filter.
fn piped_ports(postfix: &PostfixSettings) -> Vec<u16> {
    let (mut piped, mut others) = (Vec::new(), Vec::new());
    for port in postfix.smtp_ports() {
        if postfix.is_pipe(port.setting("content_filter")) {
            piped.extend(port.number());
        } else {
            others.extend(port.number());
        }
    }
    piped.retain(|port| !others.contains(port));
    piped
}

#[cfg(test)]
mod tests {
    use super::*;

    const SERVICES: &str = "smtp inet n - y - 1 postscreen\nsmtpd pass - - y - - smtpd\n\
        submissions inet n - y - - smtpd\n127.0.0.1:10026 inet n - n - - smtpd\npickup unix n - y 60 1 pickup\n\
        spam unix - n n - - pipe\namavis unix - - y - 2 smtp\n";

    #[test]
    fn only_ports_whose_mail_comes_back_to_us_are_covered() {
        let cases: [(&str, &str, &[u16]); 7] = [
            ("", "", &[]),
            ("content_filter = amavis:[127.0.0.1]:10024", "", &[]),
            ("content_filter = spam:dummy", "", &[25, 465, 10026]),
            ("content_filter = spam", "submissions/inet/content_filter =", &[25, 10026]),
            ("known_tcp_ports = smtp = 2525", "smtpd/pass/content_filter = spam", &[2525]),
            ("content_filter = spam\nnon_smtpd_milters = inet:localhost:8891", "", &[]),
            ("content_filter = spam", "pickup/unix/receive_override_options = no_milters", &[]),
        ];
        for (main, overrides, ports) in cases {
            let main = format!(
                "smtpd_service_name = smtpd\nnon_smtpd_milters = {{ inet:localhost:8899, a=b }}\n{main}"
            );
            let postfix = PostfixSettings::parse(&main, SERVICES, overrides);
            assert_eq!(
                Reinjection::of(&MilterSection::default(), Some(&postfix)).ports,
                ports,
                "{main} {overrides}"
            );
        }
    }
}
