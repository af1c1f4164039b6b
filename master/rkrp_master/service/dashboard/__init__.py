"""The dashboard: a bounded history, views of it as JSON, and the page that draws them.

The page asks and nothing is pushed, so with no viewer only the history is kept. `server` alone loads aiohttp.
"""
