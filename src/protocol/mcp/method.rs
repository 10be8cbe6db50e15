//! What a message asks for.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    Initialize,
    Discover,
    Ping,
    SetLogLevel,
    List(List),
    CallTool,
    GetPrompt,
    ReadResource,
    Subscribe,
    Unsubscribe,
    Complete,
    Listen,
    Task,
    /// `events/stream`.
    StreamEvents,
    /// The other methods that name a type of event.
    Events,
    GetSkill,
    ListSkills,
    ReadDirectory,
    /// One that the protocol defines. Any other is `Unknown`.
    Notification,
    /// The client's answer to a request of the server.
    Response,
    Unknown,
    /// HTTP GET.
    OpenStream,
    /// HTTP GET with `Last-Event-ID`.
    ResumeStream,
    /// HTTP DELETE.
    EndSession,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum List {
    Tools,
    Resources,
    Templates,
    Prompts,
    Events,
}

pub(super) const REQUESTS: [(&str, Method); 28] = [
    ("tools/call", Method::CallTool),
    ("initialize", Method::Initialize),
    ("server/discover", Method::Discover),
    ("ping", Method::Ping),
    ("logging/setLevel", Method::SetLogLevel),
    ("tools/list", Method::List(List::Tools)),
    ("resources/list", Method::List(List::Resources)),
    ("resources/templates/list", Method::List(List::Templates)),
    ("prompts/list", Method::List(List::Prompts)),
    ("prompts/get", Method::GetPrompt),
    ("resources/read", Method::ReadResource),
    ("resources/subscribe", Method::Subscribe),
    ("resources/unsubscribe", Method::Unsubscribe),
    ("completion/complete", Method::Complete),
    ("subscriptions/listen", Method::Listen),
    ("tasks/get", Method::Task),
    ("tasks/result", Method::Task),
    ("tasks/list", Method::Task),
    ("tasks/cancel", Method::Task),
    ("tasks/update", Method::Task),
    ("events/list", Method::List(List::Events)),
    ("events/stream", Method::StreamEvents),
    ("events/poll", Method::Events),
    ("events/subscribe", Method::Events),
    ("events/unsubscribe", Method::Events),
    ("skills/get", Method::GetSkill),
    ("skills/list", Method::ListSkills),
    ("resources/directory/read", Method::ReadDirectory),
];

pub(super) const NOTIFICATIONS: [&str; 6] = [
    "notifications/initialized",
    "notifications/cancelled",
    "notifications/progress",
    "notifications/message",
    "notifications/roots/list_changed",
    "notifications/tasks/status",
];

impl Method {
    /// One of a fixed set of names, so that it can label a metric.
    pub fn label(self) -> &'static str {
        match self {
            Self::Task => "tasks",
            Self::Events => "events",
            Self::Notification => "notification",
            Self::Response => "response",
            Self::OpenStream | Self::ResumeStream => "GET",
            Self::EndSession => "DELETE",
            _ => REQUESTS.iter().find(|(_, method)| *method == self).map_or("other", |(name, _)| name),
        }
    }

    /// Whether its reply is a stream that stays open with no call behind it.
    pub fn listens(self) -> bool {
        matches!(self, Self::OpenStream | Self::ResumeStream | Self::Listen | Self::StreamEvents)
    }

    /// Whether its result has `ttlMs` and `cacheScope` in the stateless revisions.
    pub fn is_cacheable(self) -> bool {
        matches!(self, Self::Discover | Self::List(_) | Self::ReadResource)
    }

    /// Whether an upstream that gets it twice is none the worse.
    pub fn repeatable(self) -> bool {
        use Method::*;
        matches!(self, Initialize | Discover | Ping | List(_) | Listen | OpenStream | ResumeStream)
    }
}

impl List {
    /// The list whose entries a result holds under `member`.
    pub fn under(member: &str) -> Option<Self> {
        [Self::Tools, Self::Resources, Self::Templates, Self::Prompts, Self::Events]
            .into_iter()
            .find(|list| list.member() == member)
    }

    /// The member of the result that holds the entries.
    pub fn member(self) -> &'static str {
        match self {
            Self::Tools => "tools",
            Self::Resources => "resources",
            Self::Templates => "resourceTemplates",
            Self::Prompts => "prompts",
            Self::Events => "events",
        }
    }

    /// The member that identifies an entry.
    pub fn key(self) -> &'static str {
        match self {
            Self::Tools | Self::Prompts | Self::Events => "name",
            Self::Resources => "uri",
            Self::Templates => "uriTemplate",
        }
    }
}
