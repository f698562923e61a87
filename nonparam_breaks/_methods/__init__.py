"""The two methods: each can test a stretch of rows and locate a break in it."""
