"""The public app: webhooks, Slack, deploys and rows."""
