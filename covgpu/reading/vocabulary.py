"""The names that people give to columns, and the codes that they put in them."""

import re
import unicodedata

_NAMES = {
    "time": """timestamp datetime dt time timem tradetime transacttime transactiontime
        exchangetimestamp exchangetime siptimestamp participanttimestamp tsevent eventtime
        quotetime ts tstamp stamp epoch unix unixtime unixtimestamp gmttime utctime localtime
        timeofday opentime seconds zeitstempel zeit uhrzeit heure hora localtimestamp
        updatetime datatime ticktime timemsc tsrecv createdat
        begin start starttime bartime barstart windowstart periodstart timeperiodstart timeopen
        closetime end endtime barend periodend timeperiodend timeclose
        时间 成交时间 交易时间 更新时间 最后修改时间 日期时间 時間 成交時間 時刻 日時 約定時刻
        시간 시각 체결시간 일시 время датавремя horário ora t""",
    "date": """date tradedate tradingdate actionday tradingday day datum fecha dtyyyymmdd
        日期 交易日期 交易日 日付 年月日 일자 날짜 дата""",
    "millisecond": "updatemillisec millisec 最后修改毫秒",
    "symbol": """symbol ticker sym symroot tickersymbol ric instrument instrumentname asset
        security stock pair currencypair contract isin cusip permno secid instrumentid
        securityid securitycode securitiescode tscode stockcode windcode seccode productid code name
        코인명 종목명
        证券代码 股票代码 合约代码 合约 代码 證券代號 股票代號 代號 銘柄コード コード 銘柄 종목코드
        종목 тикер инструмент код símbolo simbolo símbolos symbole ativo wertpapier""",
    "suffix": "symsuffix",
    "price": """price tradeprice lastprice trdprc lasttradeprice execprice executionprice preis
        kurs prix precio prezzo tradepx lastpx midprice closeprice px prc last close mid rate
        pxlast ltp lasttradedprice preço preco cours
        最新价 成交价 成交价格 价格 现价 最新 成交價 價格 価格 約定値 約定価格 現在値 株価
        현재가 체결가 가격 цена""",
    "log_price": "logprice logprices lnprice logp",
    "open": """open openprice openingprice priceopen pxopen first eröffnung eroeffnung erster
        ouverture apertura abertura 开盘价 开盘 開盤價 開盤 始値 시가 открытие откр""",
    "high": """high highprice highestprice pricehigh pxhigh hoch plushaut haut máximo máxima
        massimo 最高价 最高 最高價 高値 고가 максимум макс""",
    "low": """low lowprice lowestprice pricelow pxlow tief plusbas bas mínimo mínima minimo
        最低价 最低 最低價 安値 저가 минимум мин""",
    "close": """close closeprice closingprice priceclose pxclose closelast schluss schlusskurs
        clôture cloture cierre fechamento chiusura último dernier 收盘价 收盘 收盤價 收盤 終値
        종가 закрытие закр adjclose adjustedclose adjusted""",
    "size": """size volume qty quantity amount shares tradesize tradevolume lastsize lastqty
        tickvol tickvolume vol menge volumen quantité quantidade cantidad
        成交量 数量 现量 數量 出来高 売買高 거래량 체결량 объем объём количество""",
    "bid": """bid bidprice bestbid bestbidprice bidpx bidprice1 bidprice0 bidprice01 bidpx00 bid1
        bid0 bids0price bp bp1 bidpx1 geld geldkurs 买一价 买价 申买价一 买1价 買價 買気配
        買気配値 매수호가 покупка спрос""",
    "ask": """ask askprice ofr offer offerprice bestask bestaskprice bestoffer askpx
        bestofferprice askprice1 askprice0 askprice01 askpx00 ask1 ask0 asks0price ap ap1 askpx1
        offerprice1 brief briefkurs 卖一价 卖价 申卖价一 卖1价 賣價 売気配 売気配値 매도호가
        продажа предложение""",
    "bid_size": "bidsize bidsiz bidamount bidqty bidvolume",
    "ask_size": "asksize asksiz ofrsiz offersize askamount askqty askvolume",
    "bid_open": "bidopen openbid bido",
    "bid_close": "bidclose closebid bidc",
    "ask_open": "askopen openask asko",
    "ask_close": "askclose closeask askc",
    "venue": "ex exchange venue exch mic",
    "condition": "cond trscond salecondition tradecondition condition conditions",
    "correction": "corr trcorr correction corrected tradecorrectionindicator",
    "suspicious": "suspicious",
    "dividend": "dividend dividends divcash cashdividend dividendamount exdividend",
    "split": "split splits stocksplits splitfactor splitratio splitcoefficient",
    "adjusted_close": "adjclose adjustedclose adjusted",
    "contract": """contract contractcode contractmonth frontcontract activecontract expiry
        expirydate expiration expirationdate contractexpiry maturitydate deliverymonth""",
}
SYNONYMS = {role: tuple(names.split()) for role, names in _NAMES.items()}
"""For each role, header names in order of preference, in lower case and with no punctuation."""


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


KNOWN = frozenset(name for names in SYNONYMS.values() for name in names)
TICKER_LIKE = _words("px prc last close mid rate t ts dt day code name ric sym pair asset")
"""Names that could as well head a wide table's column of prices."""
UNSURE = _words(
    """begin start end first ora bp ap bas haut low high open ltp geld brief hoch tief adjusted
    bido bidc asko askc"""
)
"""Tickers and common words, which take their role only beside the rest of it."""
BAR_STARTS = _words(
    "opentime begin start starttime barstart windowstart periodstart timeperiodstart timeopen"
)
BAR_ENDS = _words("closetime end endtime barend periodend timeperiodend timeclose")
DATE_PARTS = _words("year yr yyyy month mon mm 年 月")
NO_PRICES = _words(
    """id tradeid orderid seq seqnum sequence count trades numtrades oi openinterest turnover
    notional value spread flags flag side index vwap twap"""
)
"""Numbers that are never an asset's price, though they may move like one."""

QUALIFIERS = _words("adj prev previous pre tick real base quote trade avg buy sell day")
"""Words that stand beside a field's name, and are no ticker."""

EVENT_NAMES = _words(
    "action type event eventtype recordtype messagetype msgtype ticktype updatetype kind typ 类型"
)
TRADES = _words("trade trades trd exec execution executed match deal last print 成交 約定")
FILLS = _words("fill filled")
ORDERS = _words(
    """enter add added amend delete deleted cancel cancelled canceled modify modified new replace
    update insert remove received done change open order quote bid ask bestbid bestask snapshot
    委托 撤单"""
)
SIDES = _words(
    "buy sell any unknown b s a n bid ask true false t f m l 0 1 -1 买 卖 买盘 卖盘 中性盘"
)
BOOK_LEVELS = _words("issnapshot level depth position")

_UNIT = re.compile(
    r"\s*[(\[（][^(\[]*[)\]）]\s*$|[ _-](?:[mun]?s|sec|millis|micros|nanos|utc|gmt|et|ny|usd|eur)$"
)


def plain(name: str) -> str:
    """A header as ``SYNONYMS`` spells it, without a unit such as ``(ms)`` or ``_utc``."""
    return re.sub(r"[\W_]", "", _UNIT.sub("", name.strip().lower()))


def symbol_of(text: str) -> str:
    """One spelling for texts that differ only in padding or in Unicode normalisation."""
    return unicodedata.normalize("NFC", text.strip())
