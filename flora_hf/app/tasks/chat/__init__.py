"""Chat. A reply is learned after exactly the prompt that the saved model will be given, through its stop token.

`layouts` recognises a row's columns, and `assembly` puts them together with the help of `turns`, `parts`, `tools`,
`choices` and `chatgpt`. `image_layouts` finds its images, which turns name by the marks of `image_marks`.

`fallbacks` and `reasoning` put the conversation in the form that the chat template takes, `exchanges` renders the
prompt and the completion of each reply, and `encoder` joins them into examples. `mode` decides whether the model
thinks, and `stops` where it stops. There is no list of model families: how a `template` behaves is found by rendering
small conversations.
"""
